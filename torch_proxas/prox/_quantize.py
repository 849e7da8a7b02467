"""A penalty that draws weights to a few levels."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core._checks import real
from .._core._tensors import Step, widened
from ._base import indicator
from ._separable import Separable


@dataclass(frozen=True)
class Quantize(Separable):
    """r(x) = lam/2 · Σ (distance to the nearest level)². `lam=inf` projects onto the levels.

    A tie goes to the level nearer 0. The cost grows with the number of levels. Under a `Ramp`,
    the projection moves each weight the ramp's share of the way to its level.

    Examples:
        >>> px.Quantize(float("inf"), levels=[-1, 0, 1]).prox(torch.tensor([0.5, -0.8]), 0.1)
        tensor([ 0., -1.])
    """

    lam: float
    levels: Sequence[float]

    def __post_init__(self) -> None:
        levels = tuple(sorted({float(level) for level in self.levels}))
        if not levels or not all(map(math.isfinite, levels)):
            raise ValueError(f"levels must be one or more finite numbers, got {self.levels!r}")
        self._set(lam=real("lam", self.lam, finite=False), levels=levels)

    @property
    def _is_constraint(self) -> bool:
        return math.isinf(self.lam)

    def _nearest(self, x: Tensor) -> Tensor:
        nearest = torch.full_like(x, self.levels[0])
        for low, high in itertools.pairwise(self.levels):
            middle = (low + high) / 2
            nearest = nearest.masked_fill(x >= middle if middle < 0 else x > middle, high)
        return nearest

    def _offset(self, x: Tensor) -> Tensor:
        # Levels are rounded as the weights are, so a projected bfloat16 tensor is feasible.
        return widened(x) - self._nearest(widened(x)).to(x.dtype)

    def _settings(self, step: Step, strength: float) -> tuple[Step, ...]:
        """The share of the way to the nearest level."""
        if math.isinf(self.lam):
            return (strength,)
        pull = step * (strength * self.lam)
        return (pull / (1 + pull),)

    def _formula(self, x: Tensor, *settings: Tensor) -> Tensor:
        return torch.lerp(x, self._nearest(x), settings[0])

    def value(self, x: Tensor) -> Tensor:
        offset = self._offset(x)
        if math.isinf(self.lam):
            return indicator((offset == 0).all(), x)
        return self.lam / 2 * offset.square().sum()

    def stationarity(self, x: Tensor, grad: Tensor) -> Tensor:
        if math.isinf(self.lam):
            return self.value(x)
        residual = widened(grad) + self.lam * self._offset(x)
        for low, high in itertools.pairwise(self.levels if self.lam > 0 else ()):
            residual = residual.masked_fill(x == (low + high) / 2, torch.inf)
        return residual.norm()
