"""The machinery behind penalties that act on each element alone."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core._compiled import compiled
from .._core._tensors import Step, local, sent, summed_over_shards, widened
from ._base import BuiltIn
from ._operand import Operand


class Separable(BuiltIn):
    """r(x) = Σ ρ(x_j)."""

    @property
    def _single_pass(self) -> bool:
        """Whether `_in_place_` is one operation, which cache-sized blocks would only slow."""
        return False

    def _settings(self, step: Step, strength: float) -> tuple[Step, ...]:
        """What the formula needs to know of the step; worked out once, not per element."""
        return (step * strength,)

    def _formula(self, x: Tensor, *settings: Tensor) -> Tensor:
        """The prox for any tensor of steps, without reading a value back to the host."""
        raise NotImplementedError

    def _in_place_(self, x: Tensor, *settings: float) -> None:
        """The prox for one known step; subclasses shorten the formula where they can."""
        x.copy_(self._formula(x, *(x.new_full((), value) for value in settings)))

    def _apply_(self, operand: Operand, step: Step, strength: float = 1.0) -> None:
        settings: Any = self._settings(step, strength)
        if not any(isinstance(value, Tensor) for value in settings):
            operand.map_(lambda x: self._in_place_(x, *settings), cached=not self._single_pass)
        elif settings[0].ndim == 0:
            operand.map_(lambda x: x.copy_(self._at(x, settings)))
        else:
            for position, x in enumerate(operand.targets):
                local(x).copy_(self._at(operand.part(position), settings))

    def _joint_value(self, xs: Sequence[Tensor]) -> float:
        return sum(float(summed_over_shards(x, self.value(local(x)))) for x in xs)

    def _dims_of_one_step(self, x: Tensor) -> list[int]:
        return []

    def _apply_in_metric_(
        self, operand: Operand, step: Step, scales: list[Tensor], strength: float
    ) -> None:
        for pack in operand.packs(scales):
            settings: Any = self._settings(step * pack.read(-1), strength)
            operand.write_(pack, self._at(operand.read(pack), settings))

    def _at(self, x: Tensor, settings: Sequence[Tensor]) -> Tensor:
        return self._formula(x, *(sent(value, x.device, x.dtype) for value in settings))

    def _apply_fused_(self, operand: Operand, step: Step, strength: float) -> None:
        """`_apply_` as one compiled kernel. Settings are tensors, so new ones compile nothing."""
        kernel, settings = _compiled(self), self._settings(step, strength)

        @functools.cache
        def settings_for(device: torch.device, dtype: torch.dtype) -> list[Tensor]:
            return [sent(value, device, dtype) for value in settings]

        operand.map_(lambda x: kernel(x, *settings_for(x.device, x.dtype)), cached=False)


@functools.lru_cache(maxsize=256)
def _compiled(penalty: Separable) -> Callable[..., None]:
    def kernel(x: Tensor, *settings: Tensor) -> None:
        x.copy_(penalty._formula(x, *settings))

    return compiled(kernel)


class Symmetric(Separable):
    """ρ depends on the magnitude a = |x| alone and does not fall as it grows."""

    def _rho(self, a: Tensor) -> Tensor:
        raise NotImplementedError

    def _slope(self, a: Tensor) -> Tensor:
        """ρ'(a), from the right at 0; inf at a > 0 where ρ has no Fréchet subgradient."""
        raise NotImplementedError

    def _shrink(self, a: Tensor, *settings: Tensor) -> Tensor:
        """The prox of a magnitude."""
        raise NotImplementedError

    def _formula(self, x: Tensor, *settings: Tensor) -> Tensor:
        return self._shrink(x.abs(), *settings).copysign(x)

    def value(self, x: Tensor) -> Tensor:
        return self._rho(widened(x).abs()).sum()

    def stationarity(self, x: Tensor, grad: Tensor) -> Tensor:
        x, grad = widened(x), widened(grad)
        slope = self._slope(x.abs())
        at_zero = (grad.abs() - slope).clamp(min=0)
        return torch.where(x == 0, at_zero, grad + slope.copysign(x)).norm()


def zero_up_to(threshold: Tensor, a: Tensor, otherwise: Tensor) -> Tensor:
    """0 where a ≤ threshold: ties go to 0, and NaN, which fails the test, is kept."""
    return torch.where(a <= threshold, 0.0, otherwise)


def hard_threshold_(x: Tensor, threshold: float) -> None:
    """Zero the elements with |x| ≤ threshold."""
    torch.ops.aten.hardshrink.out(x, min(threshold, torch.finfo(x.dtype).max), out=x)


def soft_threshold_(x: Tensor, threshold: float) -> None:
    """Move every element towards 0 by `threshold`, stopping there."""
    torch.ops.aten.softshrink.out(x, min(threshold, torch.finfo(x.dtype).max), out=x)
