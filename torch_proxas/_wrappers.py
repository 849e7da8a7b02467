"""See through the optimizer wrappers of training frameworks."""

from typing import Any

import torch

from ._callers import called_from


def unwrapped(optimizer: Any) -> torch.optim.Optimizer:
    """The optimizer inside Lightning's or Accelerate's wrapper: the one that runs step hooks."""
    while isinstance(inner := getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        optimizer = inner
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"expected a torch optimizer, got {type(optimizer).__name__}")
    return optimizer


def is_void_step(optimizer: torch.optim.Optimizer) -> bool:
    """A step that changes no weight: a checkpoint's trial step, or a fused one after overflow."""
    overflow = getattr(optimizer, "found_inf", None)
    return called_from("torch.distributed.checkpoint") or (overflow is not None and bool(overflow))


def refuse_scaled_closure() -> None:
    if called_from("torch.amp.grad_scaler"):
        raise RuntimeError(
            "GradScaler cannot unscale gradients that a closure makes later; run backward "
            "first and call step without a closure, or use bf16 autocast, which needs no scaler"
        )
