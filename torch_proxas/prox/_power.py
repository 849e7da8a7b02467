"""The penalties lam · |x|^p for 0 ≤ p ≤ 1."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._core._checks import real, share
from .._core._tensors import Step
from ._power_root import PowerRoot, power_root
from ._separable import Symmetric, hard_threshold_, soft_threshold_, zero_up_to


@dataclass(frozen=True)
class _Power(Symmetric):
    lam: float

    _root: ClassVar[PowerRoot]

    def __post_init__(self) -> None:
        self._set(lam=real("lam", self.lam))
        if 0 < self._p < 1:
            self._set(_root=power_root(self._p))

    @property
    def _single_pass(self) -> bool:
        return self._p in (0, 1)

    @property
    def _p(self) -> float:
        raise NotImplementedError

    def _rho(self, a: Tensor) -> Tensor:
        if self._p == 0:
            return self.lam * torch.where(a > 0, 1.0, a)
        return self.lam * a**self._p

    def _slope(self, a: Tensor) -> Tensor:
        if self._p == 1 or self.lam == 0:
            return torch.full_like(a, self.lam)
        return torch.where(a == 0, torch.inf, self.lam * self._p * a ** (self._p - 1))

    def _settings(self, step: Step, strength: float) -> tuple[Step, ...]:
        """The threshold, which alone decides the prox."""
        weight, p = step * (strength * self.lam), self._p
        if p == 1:
            return (weight,)
        return ((2 * (1 - p) * weight) ** (1 / (2 - p)) * ((2 - p) / (2 - 2 * p)),)

    def _shrink(self, a: Tensor, *settings: Tensor) -> Tensor:
        (threshold,) = settings
        if self._p == 1:
            return (a - threshold).clamp(min=0)
        factor = 1 if self._p == 0 else self._root.factor((threshold / a).clamp(max=1))
        return zero_up_to(threshold, a, a * factor)

    def _in_place_(self, x: Tensor, *settings: float) -> None:
        (threshold,) = settings
        if self._p == 1:
            soft_threshold_(x, threshold)
        elif self._p == 0 or threshold < torch.finfo(x.dtype).tiny:
            hard_threshold_(x, threshold)
        else:
            nearness = torch.div(x.new_full((), threshold), x).abs_().clamp_(max=1)
            hard_threshold_(x, threshold)
            x.mul_(self._root.factor(nearness))


class L0(_Power):
    """r(x) = lam · (number of non-zeros). The prox zeroes |x| ≤ sqrt(2 · step · lam).

    Examples:
        >>> px.L0(0.5).prox(torch.tensor([0.9, -1.1]), step=1.0)
        tensor([ 0.0000, -1.1000])
    """

    _p = 0.0


class LHalf(_Power):
    """r(x) = lam · Σ |x|^(1/2). The prox zeroes |x| ≤ 1.5 (step · lam)^(2/3) and shrinks the rest.

    Examples:
        >>> px.LHalf(1.0).prox(torch.tensor([1.4, 4.25]), step=1.0).round(decimals=4)
        tensor([0., 4.])
    """

    _p = 0.5


class L1(_Power):
    """r(x) = lam · Σ |x|. The prox moves each element towards 0 by step · lam.

    Examples:
        >>> px.L1(0.5).prox(torch.tensor([0.2, -2.0]), step=1.0)
        tensor([ 0.0000, -1.5000])
    """

    _p = 1.0


@dataclass(frozen=True)
class Lp(_Power):
    """r(x) = lam · Σ |x|^p for p in [0, 1], with 0^0 = 0.

    Examples:
        >>> px.Lp(1.0, p=2 / 3).prox(torch.tensor([1.0, 8 + 1 / 3]), step=1.0).round(decimals=4)
        tensor([0., 8.])
    """

    p: float

    def __post_init__(self) -> None:
        self._set(p=share("p", self.p))
        super().__post_init__()

    @property
    def _p(self) -> float:
        return self.p
