"""Framework set-ups that would corrupt a result, recognised by the call stack or by their marks.

This is the only place that knows frameworks. It raises or warns, now or later, and returns nothing,
so a result cannot depend on it.
"""

import sys
import warnings
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_DEPTH = 24
# This loader saves the sampler as it reads, and pairs each state with its batch.
_STATEFUL = "torchdata.stateful_dataloader"
_UNPREPARE = (
    "leave the loader out of accelerator.prepare() and move batches to accelerator.device yourself"
)


def _caller(*modules: str, having: str = "__class__") -> Any:
    """The object, from one of these modules or packages, whose method is among the callers."""
    frame: Any = sys._getframe(1)
    for _ in range(_DEPTH):
        if frame is None:
            break
        if frame.f_globals.get("__name__", "").startswith(modules):
            found = frame.f_locals.get("self")
            if found is not None and hasattr(found, having):
                return found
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


def refuse_graph_capture(params: list[Tensor]) -> None:
    # Asking would start CUDA's driver, which a job on the CPU may not want.
    if not torch.cuda.is_initialized() and not any(p.is_cuda for p in params[:1]):
        return
    try:
        is_capturing = torch.cuda.is_current_stream_capturing()
    except RuntimeError:
        return  # Fake CUDA tensors need no driver.
    if is_capturing:
        raise RuntimeError(
            "a step with a prox cannot be captured in a CUDA graph: its counters and its ramp "
            "are on the host, and a replay would not advance them; capture forward and backward "
            "only, and call optimizer.step() outside the graph"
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


def warn_when_trainer_ends(complaint: Callable[[], str | None]) -> None:
    """Hugging Face's Trainer may load an earlier checkpoint after the last step that we see."""
    trainer = _caller("transformers.trainer", having="callback_handler")
    if trainer is not None:
        callbacks = trainer.callback_handler.callbacks
        if not any(hasattr(type(callback), "_warns_of_missing_zeros") for callback in callbacks):
            callbacks.append(_TrainerEnd(complaint))


class _TrainerEnd:
    """A callback of Trainer, which ignores all other events."""

    def __init__(self, complaint: Callable[[], str | None]) -> None:
        self._complaint = complaint

    def __getattr__(self, name: str) -> Callable[..., None]:
        if not name.startswith("on_"):
            raise AttributeError(name)
        return lambda *_, **__: None

    def on_train_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        if (message := self._complaint()) and state.is_world_process_zero:
            warnings.warn(message, stacklevel=2)


class ReadAheadWatch:
    """Objects to a sampler's checkpoint while a loader has read further than the training loop."""

    def __init__(self) -> None:
        self._prepared = self._warned = False
        self._reader: weakref.ref[Any] | None = None
        self._batches = 0

    def __getstate__(self) -> dict[str, Any]:
        # A copy of the sampler feeds no loader, and weak references cannot be pickled.
        return {**vars(self), "_reader": None}

    def start_loop(self, batches: int, ranks: int) -> None:
        """Note which loader is asking for the first of `batches` batches."""
        reader = _caller("accelerate.data_loader", having="end_of_dataloader")
        if reader is not None and ranks > 1:
            raise RuntimeError(f"this sampler already gives each rank its share; {_UNPREPARE}")
        if reader is not None and not self._warned:
            warnings.warn(
                "a loader from accelerator.prepare() reads ahead of your loop, so the sampler can "
                f"be saved only between epochs; to save it at any step, {_UNPREPARE}",
                stacklevel=2,
            )
            self._warned = True
        self._prepared, self._batches = reader is not None, batches
        if reader is None and _caller(_STATEFUL) is None:
            reader = _caller("torch.utils.data.dataloader", having="_workers")
        # Weak, because workers stop only when their iterator is collected.
        self._reader = None if reader is None else weakref.ref(reader)

    def forget_loop(self) -> None:
        self._reader = None

    def check_checkpoint(self, read_to_end: bool) -> None:
        """Raise or warn unless the loop has received every batch that its loader has read."""
        if self._reader is None or _caller(_STATEFUL) is not None:
            return
        reader = self._reader()
        if reader is None:
            finished = read_to_end
        elif self._prepared:
            finished = reader.end_of_dataloader
        else:
            finished = reader._num_yielded >= self._batches
        if finished:
            return
        if self._prepared:
            raise RuntimeError(
                "a loader from accelerator.prepare() has read ahead of your loop, so a run resumed "
                f"from here would skip batches; save after the epoch's last batch, or {_UNPREPARE}"
            )
        warnings.warn(
            "the DataLoader's workers have read ahead of your loop, so a run resumed from this "
            "state would skip batches; use weighted_loader, which keeps count, or call "
            "sampler.seek(batches_consumed) after loading",
            stacklevel=3,
        )
