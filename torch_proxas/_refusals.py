"""Framework set-ups that would corrupt a result, recognised by the call stack or by their marks.

This is the only place that knows frameworks. It raises or warns, and returns nothing, so a
result cannot depend on it.
"""

import sys
from collections.abc import Iterable
from typing import Any

from torch import Tensor

_DEPTH = 24


def _caller(*modules: str) -> Any:
    """The object, from one of these modules or packages, whose method is among the callers."""
    frame: Any = sys._getframe(1)
    for _ in range(_DEPTH):
        if frame is None:
            break
        if frame.f_globals.get("__name__", "").startswith(modules) and "self" in frame.f_locals:
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


def refuse_misused_closure() -> None:
    scaler = _caller("torch.amp.grad_scaler")
    if scaler is not None and scaler.is_enabled():
        raise RuntimeError(
            "GradScaler cannot unscale gradients that a closure makes later; run backward "
            "first and call step without a closure, or use bf16 autocast, which needs no scaler"
        )
    prepared = _caller("accelerate.optimizer")
    if prepared is not None and prepared.gradient_state.num_steps > 1:
        raise RuntimeError(
            "while it accumulates gradients, Accelerate never calls the closure, so those batches "
            "would be lost; set gradient_accumulation_steps=1 and run all micro-batches inside "
            "the closure, or call step without a closure"
        )


def refuse_under_zero_redundancy(error: Exception) -> None:
    if _caller("torch.distributed.optim.zero_redundancy_optimizer") is not None:
        raise error


def refuse_flat_shards(params: Iterable[Tensor], what: str) -> None:
    """FSDP1 hands the optimizer each rank's flat piece of a weight, with no sign of the rest."""
    for p in params:
        marks = vars(p)
        if ("_fsdp_flattened" in marks or "_is_flat_param" in marks) and p.ndim == 1:
            raise ValueError(
                f"{what} needs whole weights, but FSDP1 (FullyShardedDataParallel) holds flat "
                "pieces of them; use FSDP2 (torch.distributed.fsdp.fully_shard) or DDP"
            )
