"""The prox step for any torch optimizer."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._core._checks import Entries
from ..._core._wrappers import is_schedule_free, unwrapped
from ...prox._base import Prox
from .._engine._base import ProxOptimizer
from .._engine._method import Method
from ._attachment import Attachment, attachment_of
from ._groups import hook_groups
from ._handle import ProxHandle, prox_groups
from ._state import HookState
from ._step_size import check_group


class Scheduled(NamedTuple):
    """A prox for some named parameters, with a ramp that moves by itself."""

    method: Method
    prox: Prox
    named: list[tuple[str, Tensor]]
    options: Entries
    ramp_steps: int


Handle = TypeVar("Handle", bound=ProxHandle)


def attach_prox(
    optimizer: torch.optim.Optimizer,
    prox: Prox | None,
    params: Iterable[Any] | None = None,
    *,
    latent: bool = False,
    pruned_grad_scale: float = 1.0,
    per_coordinate: bool = False,
    fused: bool = False,
) -> ProxHandle:
    """Follow each step of any torch optimizer with x ← prox(x, step).

    Under `torch.optim.SGD` the step is lr, lengthened as momentum lengthens it, so the run
    minimises loss + penalty. Under any other optimizer it is lr. The hook's state travels in
    the optimizer's `state_dict()`, and in its copies.

    Args:
        optimizer: The outermost one, if one wraps another. A group's own `prox`, as set by
            `param_groups` or later, replaces the argument. Groups added later are not covered.
        prox: A penalty or a function `(x, step) -> Tensor`.
        params: Parameters, named parameters or groups to restrict the prox to. Default: all.
        latent: As in `ProxSGD_AS`. Always on for a schedule-free optimizer, which averages
            the dense weights.
        pruned_grad_scale: As in `ProxSGD_AS`. It scales `.grad`, which Adam largely undoes.
        per_coordinate: Use Adam's own step lr / (sqrt(v̂) + eps) for each weight, so that lam
            means the same as with SGD. For Adam and AdamW with an elementwise penalty.
        fused: As in `ProxSGD_AS`.

    Examples:
        >>> model = torch.nn.Linear(8, 4)
        >>> optimizer = torch.optim.AdamW(model.parameters())
        >>> handle = px.attach_prox(optimizer, px.NM(2, 4), [model.weight], latent=True)
        >>> model(torch.randn(5, 8)).sum().backward()
        >>> optimizer.step()
        >>> int(model.weight.count_nonzero())
        16
    """
    inner = unwrapped(optimizer)
    if isinstance(inner, ProxOptimizer):
        raise TypeError(
            f"{type(inner).__name__} has its own prox; pass it prox=... instead. Inside a wrapper "
            "that moves the weights, such as Lookahead, use torch.optim.SGD and this hook"
        )
    options = {
        "latent": latent or is_schedule_free(inner),
        "pruned_grad_scale": pruned_grad_scale,
        "per_coordinate": bool(per_coordinate),
        "fused": fused,
    }
    attachment = attachment_of(inner) or Attachment(inner)
    groups = hook_groups(attachment, prox, params, options, method := Method())
    hook = _checked_hook(attachment, groups, [method] * len(groups))
    attachment.add(hook, optimizer)
    return ProxHandle(attachment, hook)


def attach_scheduled(kind: type[Handle], optimizer: Any, parts: list[Scheduled]) -> Handle:
    """The hook of `sparsify`, with its ramp. It replaces an earlier one on the same weights."""
    inner, ids = unwrapped(optimizer), {id(p) for part in parts for _, p in part.named}
    attachment = attachment_of(inner) or Attachment(inner)
    earlier = [h for h in attachment.hooks if h.is_scheduled and ids & set(map(id, h.params))]
    named = (
        pair
        for h in earlier
        for e in h.entries
        for pair in zip(e["param_names"], e["params"], strict=True)
    )
    if left := [name for name, p in named if p.requires_grad and id(p) not in ids]:
        raise ValueError(
            f"this call replaces an earlier sparsify, whose other weights, such as {left[0]}, "
            "would grow dense again; include those too, or remove() its handle and hold them "
            "with freeze_mask"
        )
    for group in prox_groups(inner):
        is_replaced = any(group.state is hook.state for hook in earlier)
        if group["latent"] and not is_replaced and ids & set(map(id, group.params)):
            raise ValueError("sparsify keeps latent weights of its own; drop latent=True")
    plain = {"pruned_grad_scale": 1.0, "per_coordinate": False, "fused": False, "scheduled": True}
    groups, owners = [], []
    for part in parts:
        found = hook_groups(attachment, part.prox, part.named, plain | part.options, part.method)
        groups += found
        owners += [part] * len(found)
    hook = _checked_hook(attachment, groups, [part.method for part in owners])
    for group, part in zip(hook.groups, owners, strict=True):
        # It starts at position 1, so that the ramp's last step is at full strength.
        group.progress.set_ramp(1, part.ramp_steps, automatic=True)
    for old in earlier:
        attachment.remove(old)
    attachment.add(hook, optimizer)
    return kind(attachment, hook)


def _checked_hook(
    attachment: Attachment, groups: list[Entries], methods: list[Method]
) -> HookState:
    hook = HookState(groups, methods, attachment.optimizer)
    for group in hook.groups:
        group.start()
        check_group(attachment.optimizer, group)
    return hook
