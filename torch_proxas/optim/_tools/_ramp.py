"""Bring a penalty in gradually."""

import math
import warnings
from typing import Any

import torch

from ..._compat._format_1 import owners_of_pickled_ramp
from ..._core._checks import check_stamp, integer, stamp
from .._engine._progress import Progress
from .._hook._handle import ProxHandle, handles_of, prox_groups


class Ramp:
    """Raise a penalty's strength, or a constraint's sparsity, from 0 to its target.

    After t calls of `step`, one per optimizer step, the share is 1 - (1 - t / steps)³. The
    position is kept in the optimizer, so loading the optimizer resumes the ramp. An optimizer
    that is loaded or copied without a `Ramp` advances by itself, once per step.

    Args:
        optimizer_or_handle: One of our optimizers, a handle from `attach_prox`, or an optimizer
            with such hooks, which are then all ramped.
        steps: The length of the ramp. The step after it is the first at full strength.

    Examples:
        >>> optimizer = px.ProxSGD_AS([torch.ones(4, requires_grad=True)], 0.1, px.Sparsity(0.9))
        >>> ramp = px.Ramp(optimizer, steps=2)
        >>> ramp.step()
        >>> ramp.strength
        0.875
    """

    def __init__(self, optimizer_or_handle: torch.optim.Optimizer | ProxHandle, steps: int) -> None:
        target, steps = optimizer_or_handle, integer("steps", steps, 1)
        # Handles stay valid after remove(), so a loop may go on calling `step`.
        handles = [] if isinstance(target, ProxHandle) else handles_of(target)
        self._owners: list[Any] = [*handles] or [target]
        for group in self._groups():
            group.start_ramp(steps)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._owners, ramp = owners_of_pickled_ramp(state)
        # If the optimizer's module holds this ramp, the optimizer is not restored yet. It then
        # learns of the ramp at the next `step`.
        if all(map(vars, self._owners)):
            self._set(*(ramp or self._groups()[0].ramp))

    @property
    def strength(self) -> float:
        """The share of the target that the next optimizer step applies."""
        return self._groups()[0].strength

    def step(self) -> None:
        """Advance by one optimizer step."""
        position, steps = self._groups()[0].ramp
        self._set(position + 1, steps)

    def state_dict(self) -> dict[str, Any]:
        """The length of the ramp and the position on it."""
        position, steps = self._groups()[0].ramp
        return {**stamp("Ramp"), "steps": steps, "position": position}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict()`."""
        check_stamp(state_dict, "Ramp", ["steps", "position"])
        self._set(state_dict["position"], state_dict["steps"])

    def __repr__(self) -> str:
        position, steps = self._groups()[0].ramp
        return f"Ramp(step {position} of {steps}, strength={self.strength:.3g})"

    def _groups(self) -> list[Progress]:
        return groups_to_ramp(self._owners)

    def _set(self, position: int, steps: int) -> None:
        for group in self._groups():
            group.set_ramp(position, steps)


def groups_to_ramp(owners: list[Any]) -> list[Progress]:
    groups = [group.progress for owner in owners for group in prox_groups(owner)]
    if not groups:
        raise TypeError(
            f"{type(owners[0]).__name__} has no prox to ramp; call attach_prox first, and give "
            "Ramp the optimizer or the handle"
        )
    return groups


def shortfall(optimizers: list[Any]) -> str | None:
    """Words for how far the present weights are from the end of their ramp, if they are."""
    for group in (group for optimizer in optimizers for group in prox_groups(optimizer)):
        if group.penalty is not None and (share := group.progress.last_strength) < 1:
            # Rounded down, so that a run just short of the end does not read as 100%.
            percent, steps = math.floor(1000 * share) / 10, group.progress.ramp[1]
            return f"at {percent}% of {group['prox']!r}, within a ramp of {steps} steps"
    return None


def warn_of_early_end(optimizers: list[Any]) -> None:
    if short := shortfall(optimizers):
        warnings.warn(
            f"training ended {short}; shorten the ramp, or keep early stopping from acting "
            "until it is over",
            stacklevel=2,
        )


def warn_of_early_best(path: str) -> None:
    warnings.warn(
        f"the best checkpoint, {path}, was taken before the ramp ended, so it is less sparse than "
        "the target; use the last one, or compare only checkpoints from after the ramp",
        stacklevel=2,
    )
