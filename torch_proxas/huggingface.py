"""Support for Hugging Face's `Trainer`. Needs the `huggingface` extra."""

import warnings
from typing import Any

from ._core._checks import integer, require
from .optim._engine._method import missing_zeros
from .optim._hook._handle import prox_groups
from .optim._tools._ramp import groups_to_ramp, shortfall, warn_of_early_best, warn_of_early_end

require("transformers", "huggingface")

from transformers import TrainerCallback  # noqa: E402

__all__ = ["ProxCallback"]


class ProxCallback(TrainerCallback):
    """Ramps, and warns if the run ends, or its best checkpoint is taken, before its ramp does.

    It stores nothing: `Trainer` saves the optimizer, which holds the ramp and any hooks.

    Args:
        ramp_steps: The length of a ramp, in optimizer steps.

    Examples:
        >>> from torch_proxas.huggingface import ProxCallback
        >>> ProxCallback(ramp_steps=100)
        ProxCallback(ramp_steps=100)
    """

    _warns_of_missing_zeros = True

    def __init__(self, *, ramp_steps: int | None = None) -> None:
        self._ramp_steps = None if ramp_steps is None else integer("ramp_steps", ramp_steps, 1)
        self._last_short_step = -1

    def __repr__(self) -> str:
        return f"ProxCallback(ramp_steps={self._ramp_steps})"

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if self._ramp_steps is not None:
            for group in groups_to_ramp([parts["optimizer"]]):
                group.start_ramp(self._ramp_steps, automatic=True, position=state.global_step)
        # A resumed run may have left its ramp behind already.
        ramps = [group.progress.ramp for group in prox_groups(parts["optimizer"])]
        ends = [state.global_step - max(at - steps, 0) for at, steps in ramps if steps]
        self._last_short_step = max(ends, default=-1)

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if shortfall([parts["optimizer"]]):
            self._last_short_step = state.global_step

    def on_train_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        optimizers, best = [parts["optimizer"]], state.best_model_checkpoint
        missing = missing_zeros(prox_groups(optimizers[0]))
        if not state.is_world_process_zero:
            return
        warn_of_early_end(optimizers)
        # `best_global_step` may be a step that was never saved, so the folder's name decides.
        if best and int(best.rstrip("/").rpartition("-")[2]) <= self._last_short_step:
            warn_of_early_best(best)
        elif missing and not shortfall(optimizers):
            warnings.warn(missing, stacklevel=2)
