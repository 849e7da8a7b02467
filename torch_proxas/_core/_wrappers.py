"""See through the wrappers of optimizers and models, and recognise steps that move nothing."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from ._tensors import has_values, whole


def layers(optimizer: Any) -> list[Any]:
    """The optimizer, then each one inside it that steps the same parameters."""
    inner = getattr(optimizer, "optimizer", None)
    if not isinstance(inner, Optimizer):
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                "expected a torch.optim.Optimizer, or a wrapper that holds one as .optimizer; "
                f"got {type(optimizer).__name__}"
            )
        inner = next((o for o in contained(optimizer) if _ids(o) == _ids(optimizer)), None)
    return [optimizer] if inner is None else [optimizer, *layers(inner)]


def unwrapped(optimizer: Any) -> Optimizer:
    """The innermost optimizer: the one that runs step hooks."""
    return layers(optimizer)[-1]


def contained(optimizer: Optimizer) -> list[Optimizer]:
    return [o for o in vars(optimizer).values() if isinstance(o, Optimizer) and o is not optimizer]


def _ids(optimizer: Optimizer) -> list[list[int]]:
    return [list(map(id, group["params"])) for group in optimizer.param_groups]


def _is_trial_step(optimizer: Optimizer) -> bool:
    """A first step with lr 0 and zero gradients: a checkpoint's way to make the state appear."""
    if optimizer.state or not all(_is_zero(group.get("lr")) for group in optimizer.param_groups):
        return False
    grads = [p.grad for group in optimizer.param_groups for p in group["params"] if p.requires_grad]
    return all(g is not None and not (has_values(g) and whole(g.abs().sum())) for g in grads)


def _is_zero(lr: Any) -> bool:
    return (not isinstance(lr, torch.Tensor) or lr.is_cpu) and bool(lr == 0)


def is_void_step(optimizer: Optimizer) -> bool:
    """Before a step: whether it is a trial, or a fused one that skips itself after overflow."""
    overflow = getattr(optimizer, "found_inf", None)
    return _is_trial_step(optimizer) or (overflow is not None and bool(overflow))


def ddp_in(module: nn.Module | None) -> DistributedDataParallel | None:
    owners = () if module is None else module.modules()
    return next((m for m in owners if isinstance(m, DistributedDataParallel)), None)


def is_schedule_free(optimizer: Any) -> bool:
    """Whether `train()` and `eval()` move the weights between two points."""
    return "train_mode" in optimizer.param_groups[0] and hasattr(type(optimizer), "eval")


def params_of(optimizer: Any) -> list[Tensor]:
    return [p for entries in optimizer.param_groups for p in entries["params"]]
