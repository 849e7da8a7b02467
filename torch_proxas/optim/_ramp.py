"""Bring a penalty in gradually."""

from typing import Any

import torch

from .._checks import check_stamp, integer, stamp
from .._wrappers import unwrapped
from ._base import ProxOptimizer
from ._hook import ProxHandle


class Ramp:
    """Raise a penalty's strength, or a constraint's sparsity, from 0 to its target.

    After t calls of `step`, one per optimizer step, the share is 1 - (1 - t / steps)³.

    Examples:
        >>> optimizer = px.ProxSGD_AS([torch.ones(4, requires_grad=True)], 0.1, px.Sparsity(0.9))
        >>> ramp = px.Ramp(optimizer, steps=2)
        >>> ramp.step()
        >>> ramp.strength
        0.875
    """

    def __init__(self, optimizer_or_handle: torch.optim.Optimizer | ProxHandle, steps: int) -> None:
        target = optimizer_or_handle
        self._target = target if isinstance(target, ProxHandle) else unwrapped(target)
        if not isinstance(self._target, ProxHandle | ProxOptimizer):
            raise TypeError(
                f"{type(target).__name__} has no prox; give Ramp the handle from attach_prox"
            )
        self._steps = integer("steps", steps, 1)
        self._seek(0)

    @property
    def strength(self) -> float:
        """The share of the target that the next optimizer step applies."""
        return 1 - (1 - min(self._position / self._steps, 1)) ** 3

    def step(self) -> None:
        """Advance by one optimizer step."""
        self._seek(self._position + 1)

    def state_dict(self) -> dict[str, Any]:
        """The length of the ramp and the position on it."""
        return {**stamp("Ramp"), "steps": self._steps, "position": self._position}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict()`."""
        check_stamp(state_dict, "Ramp", ["steps", "position"])
        self._steps = state_dict["steps"]
        self._seek(state_dict["position"])

    def __repr__(self) -> str:
        return f"Ramp(step {self._position} of {self._steps}, strength={self.strength:.3g})"

    def _seek(self, position: int) -> None:
        self._position = position
        target = self._target
        for group in target._groups if isinstance(target, ProxHandle) else target.param_groups:
            group["strength"] = self.strength
