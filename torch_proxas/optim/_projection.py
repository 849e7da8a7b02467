"""Apply a group's prox after a gradient step, for our optimizers and for the hook."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._checks import real, share
from .._tensors import Step, copy_all_, local, on_host, widened
from ..prox._base import as_penalty
from ..prox._separable import Separable

Group = dict[str, Any]

_EMPTY_CHECK_PERIOD = 100


def start_group(group: Group, index: int) -> None:
    """Check a new group's prox options and give it its counters."""
    group["pruned_grad_scale"] = share("pruned_grad_scale", group["pruned_grad_scale"])
    group["latent"], group["fused"] = bool(group["latent"]), bool(group["fused"])
    for position, p in enumerate(group["params"]):
        if p.requires_grad and not p.is_floating_point():
            raise TypeError(f"{name_of(group, index, position)} is {p.dtype}; use real weights")
    check_prox(group, index)
    group.update(strength=1.0, step_sum=0.0, steps_taken=0)


def check_prox(group: Group, index: int) -> None:
    if group["prox"] is None:
        return
    penalty = as_penalty(group["prox"])
    if group["fused"] and not isinstance(penalty, Separable):
        raise ValueError(
            f"fused=True needs a built-in elementwise penalty; drop it for {penalty!r}"
        )
    for position, p in enumerate(group["params"]):
        if p.requires_grad:
            penalty._check(p, name_of(group, index, position))


def name_of(group: Group, index: int, position: int) -> str:
    if "param_names" in group:
        return f"parameter {group['param_names'][position]!r}"
    return f"parameter {position} of group {index}"


def trainable(group: Group) -> list[Tensor]:
    return [p for p in group["params"] if p.requires_grad]


def step_size(lr: Any) -> Step:
    """A checked float, or a 0-d tensor if reading it would stall a device."""
    if isinstance(lr, Tensor) and not on_host(lr):
        return lr.reshape(())
    return real("lr", lr)


def advance(group: Group, lr: Step) -> Step:
    """Count a step, and return the step size that the prox gets."""
    group["steps_taken"] += 1
    if not group["latent"]:
        return lr
    group["step_sum"] = group["step_sum"] + lr
    return group["step_sum"]


def pruned_scales(params: list[Tensor], scale: float) -> list[Tensor]:
    """Per element, `scale` where the weight is zero and 1 elsewhere."""
    scales = torch._foreach_sign([widened(local(p)) for p in params])
    torch._foreach_abs_(scales)
    torch._foreach_mul_(scales, 1 - scale)
    torch._foreach_add_(scales, scale)
    return list(scales)


def project_(group: Group, params: list[Tensor], sources: list[Tensor], step: Step) -> None:
    """Set `params` to the prox of `sources`, which may be `params` themselves."""
    work, copies = list(params), []
    for position, (p, source) in enumerate(zip(params, sources, strict=True)):
        if p.element_size() < 4:
            work[position] = source.to(torch.float32, copy=True)
        elif source is not p:
            copies.append((p, source))
    copy_all_([p for p, _ in copies], [source for _, source in copies])
    if group["prox"] is not None and work:
        penalty = as_penalty(group["prox"])
        if group["fused"] and isinstance(penalty, Separable):
            penalty._apply_fused_(work, step, group["strength"])
        else:
            penalty._apply_(work, step, group["strength"])
    rounded = [(p, w) for p, w in zip(params, work, strict=True) if w is not p]
    copy_all_([p for p, _ in rounded], [w for _, w in rounded])
    # An enclosing autocast would go on using its casts of the old weights.
    torch.clear_autocast_cache()


def warn_of_empty_layers(group: Group, index: int) -> None:
    """Look now and then, and never at the price of a device stall in an elementwise step."""
    if group["prox"] is None:
        return
    count = group["steps_taken"]
    due = count % _EMPTY_CHECK_PERIOD == 0 or count & (count - 1) == 0
    elementwise = isinstance(group["prox"], Separable)
    if elementwise and not due:
        return
    for position, p in enumerate(group["params"]):
        if p.ndim < 2 or not p.requires_grad or p.is_meta or not p.numel():
            continue
        readable = on_host(p) or (due and not elementwise and type(p) is torch.nn.Parameter)
        # A few rows usually settle it.
        if readable and not p[:8].count_nonzero() and not p.count_nonzero():
            warnings.warn(
                f"pruning emptied {name_of(group, index, position)}, of shape {tuple(p.shape)}: "
                "the whole layer is zero. Prune less, use Sparsity(..., per_tensor=True), or "
                "leave the layer out",
                stacklevel=2,
            )
