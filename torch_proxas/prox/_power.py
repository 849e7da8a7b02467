"""The penalties lam · |x|^p for 0 ≤ p ≤ 1."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import real, share
from ._separable import Symmetric, hard_threshold_, soft_threshold_, zero_up_to


@dataclass(frozen=True)
class _Power(Symmetric):
    lam: float

    def __post_init__(self) -> None:
        self._set(lam=real("lam", self.lam))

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

    def _shrink(self, a: Tensor, step: Tensor) -> Tensor:
        weight, p = step * self.lam, self._p
        if p == 0:
            return zero_up_to((2 * weight).sqrt(), a, a)
        if p == 1:
            return (a - weight).clamp(min=0)
        # The prox jumps from 0 to `jump` at the threshold.
        jump = (2 * (1 - p) * weight) ** (1 / (2 - p))
        threshold = jump * ((2 - p) / (2 - 2 * p))
        nearness = (threshold / a).clamp(max=1)
        factor = _half_factor(nearness) if p == 0.5 else _power_factor(nearness, p)
        return zero_up_to(threshold, a, a * factor)

    def _in_place_(self, x: Tensor, step: float) -> None:
        weight = step * self.lam
        if weight == 0:
            return
        if self._p == 0:
            hard_threshold_(x, math.sqrt(2 * weight))
        elif self._p == 1:
            soft_threshold_(x, weight)
        else:
            p = self._p
            threshold = (2 * (1 - p) * weight) ** (1 / (2 - p)) * (2 - p) / (2 - 2 * p)
            nearness = torch.div(x.new_full((), threshold), x).abs_().clamp_(max=1)
            if threshold > torch.finfo(x.dtype).tiny:
                hard_threshold_(x, threshold)
                x.mul_(_half_factor(nearness) if p == 0.5 else _power_factor(nearness, p))


def _half_factor(nearness: Tensor) -> Tensor:
    """y / a for p = 1/2, given threshold / a. It is z², for the largest root of z³ - z + c.

    Newton's method needs only arithmetic, which is several times faster than the closed form
    with its arc cosine.
    """
    c = nearness.clamp(min=1e-20).rsqrt_().reciprocal_().mul_(nearness).mul_(0.5 / 1.5**1.5)
    # Within 2e-3 of the root over the whole range of c.
    z = c.mul(-0.73).add_(-0.47).mul_(c).add_(1)
    for _ in range(3 if nearness.dtype == torch.float64 else 2):
        square = z * z
        z = torch.addcmul(c, square, z, value=-2).div_(square.mul_(-3).add_(1))
    return z.mul_(z)


def _power_factor(nearness: Tensor, p: float) -> Tensor:
    """y / a, given threshold / a: the largest root of w + c w^(p - 1) = 1.

    The left side is convex with a slope in [1/2, 1] right of that root, so Newton's method from
    w = 1 converges quickly and never overshoots.
    """
    smallest = (2 - 2 * p) / (2 - p)
    c = nearness.pow(2 - p).mul_(p / (2 - p) * smallest ** (1 - p))
    w = (1 - c / (1 - (1 - p) * c)).clamp_(min=smallest)
    for _ in range(5 if nearness.dtype == torch.float64 else 3):
        term = w.log().mul_(p - 1).exp_().mul_(c)
        w = (w - (w + term - 1) / (1 - (1 - p) * term / w)).clamp_(min=smallest)
    return w


class L0(_Power):
    """r(x) = lam · (number of non-zeros). The prox zeroes |x| ≤ sqrt(2 · step · lam).

    Example:
        >>> px.L0(0.5).prox(torch.tensor([0.9, -1.1]), step=1.0)
        tensor([ 0.0000, -1.1000])
    """

    _p = 0.0


class LHalf(_Power):
    """r(x) = lam · Σ |x|^(1/2). The prox zeroes |x| ≤ 1.5 (step · lam)^(2/3) and shrinks the rest.

    Example:
        >>> px.LHalf(1.0).prox(torch.tensor([1.4, 4.25]), step=1.0).round(decimals=4)
        tensor([0., 4.])
    """

    _p = 0.5


class L1(_Power):
    """r(x) = lam · Σ |x|. The prox moves each element towards 0 by step · lam.

    Example:
        >>> px.L1(0.5).prox(torch.tensor([0.2, -2.0]), step=1.0)
        tensor([ 0.0000, -1.5000])
    """

    _p = 1.0


@dataclass(frozen=True)
class Lp(_Power):
    """r(x) = lam · Σ |x|^p for p in [0, 1], with 0^0 = 0.

    Example:
        >>> px.Lp(1.0, p=2 / 3).prox(torch.tensor([1.0, 8 + 1 / 3]), step=1.0).round(decimals=4)
        tensor([0., 8.])
    """

    p: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(p=share("p", self.p))

    @property
    def _p(self) -> float:
        return self.p
