"""Penalties that start like lam · |x| and flatten out."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core._checks import real
from .._core._tensors import Step
from ._separable import Symmetric, hard_threshold_, soft_threshold_, zero_up_to


@dataclass(frozen=True)
class MCP(Symmetric):
    """The minimax concave penalty: lam |x| - x² / (2 gamma) up to |x| = gamma · lam, then flat.

    From step = gamma on, the prox is a hard threshold at lam · sqrt(step · gamma).

    Examples:
        >>> px.MCP(1.0, gamma=3).prox(torch.tensor([0.5, 2.0, 4.0]), step=1.0)
        tensor([0.0000, 1.5000, 4.0000])
    """

    lam: float
    gamma: float = 3.0

    def __post_init__(self) -> None:
        self._set(lam=real("lam", self.lam), gamma=real("gamma", self.gamma, above=0))

    def _rho(self, a: Tensor) -> Tensor:
        a = a.clamp(max=self.gamma * self.lam)
        return a * (self.lam - a / (2 * self.gamma))

    def _slope(self, a: Tensor) -> Tensor:
        return (self.lam - a / self.gamma).clamp(min=0)

    def _shrink(self, a: Tensor, *settings: Tensor) -> Tensor:
        (step,) = settings
        firm = ((a - step * self.lam).clamp(min=0) * (self.gamma / (self.gamma - step))).minimum(a)
        hard = zero_up_to(self.lam * (step * self.gamma).sqrt(), a, a)
        return torch.where(step < self.gamma, firm, hard)

    def _in_place_(self, x: Tensor, *settings: float) -> None:
        (step,) = settings
        if step >= self.gamma:
            hard_threshold_(x, self.lam * math.sqrt(step * self.gamma))
            return
        size = x.abs()
        soft_threshold_(x, step * self.lam)
        x.mul_(self.gamma / (self.gamma - step)).clamp_(max=size).clamp_(min=size.neg_())


@dataclass(frozen=True)
class SCAD(Symmetric):
    """The smoothly clipped absolute deviation.

    Its slope is lam up to |x| = lam, and falls linearly to 0 at |x| = gamma · lam.

    Examples:
        >>> px.SCAD(1.0).prox(torch.tensor([0.5, 1.5, 4.0]), step=1.0)
        tensor([0.0000, 0.5000, 4.0000])
    """

    lam: float
    gamma: float = 3.7

    def __post_init__(self) -> None:
        self._set(lam=real("lam", self.lam), gamma=real("gamma", self.gamma, above=1))

    def _rho(self, a: Tensor) -> Tensor:
        a = a.clamp(max=self.gamma * self.lam)
        return self.lam * a - (a - self.lam).clamp(min=0) ** 2 / (2 * (self.gamma - 1))

    def _slope(self, a: Tensor) -> Tensor:
        return ((self.gamma * self.lam - a) / (self.gamma - 1)).clamp(0, self.lam)

    def _shrink(self, a: Tensor, *settings: Tensor) -> Tensor:
        (step,) = settings
        lam, bend = self.lam, self.gamma - 1
        steep = lam + (a - lam * (1 + step)) * (bend / (bend - step))
        convex = (a - step * lam).clamp(min=0).maximum(steep).minimum(a)
        # At larger steps the curved part holds no minimum, and the rest is a capped l1.
        capped = _capped_shrink(a, step * lam, lam * (self.gamma + 1) / 2)
        return torch.where(step < bend, convex, capped)

    def _in_place_(self, x: Tensor, *settings: float) -> None:
        (step,) = settings
        bend = self.gamma - 1
        if step >= bend:
            _capped_in_place_(x, step * self.lam, self.lam * (self.gamma + 1) / 2)
            return
        size = x.abs()
        soft_threshold_(x, step * self.lam)
        x.add_(torch.nn.functional.softshrink(x, self.lam), alpha=step / (bend - step))
        x.clamp_(max=size).clamp_(min=size.neg_())


@dataclass(frozen=True)
class CappedL1(Symmetric):
    """r(x) = lam · Σ min(|x|, theta).

    Examples:
        >>> px.CappedL1(0.5, theta=1.0).prox(torch.tensor([0.25, 1.0, 2.0]), step=1.0)
        tensor([0.0000, 0.5000, 2.0000])
    """

    lam: float
    theta: float

    def __post_init__(self) -> None:
        self._set(lam=real("lam", self.lam), theta=real("theta", self.theta, above=0))

    def _rho(self, a: Tensor) -> Tensor:
        return self.lam * a.clamp(max=self.theta)

    def _slope(self, a: Tensor) -> Tensor:
        kink = (a == self.theta) & (self.lam > 0)
        return (self.lam * (a < self.theta).to(a.dtype)).masked_fill(kink, torch.inf)

    def _shrink(self, a: Tensor, *settings: Tensor) -> Tensor:
        (step,) = settings
        return _capped_shrink(a, step * self.lam, self.theta)

    def _in_place_(self, x: Tensor, *settings: float) -> None:
        (step,) = settings
        _capped_in_place_(x, step * self.lam, self.theta)


def _capped_shrink(a: Tensor, weight: Tensor, theta: float) -> Tensor:
    free = torch.where(weight <= 2 * theta, theta + weight / 2, (2 * theta * weight).sqrt())
    return torch.where(a <= free, (a - weight).clamp(min=0), a)


def _capped_in_place_(x: Tensor, weight: float, theta: float) -> None:
    free = theta + weight / 2 if weight <= 2 * theta else math.sqrt(2 * theta * weight)
    large = x.clone()
    hard_threshold_(large, free)
    # inf - inf is NaN, so infinite elements are moved aside first.
    limit = torch.finfo(x.dtype).max
    x.clamp_(-limit, limit).sub_(large.clamp(-limit, limit))
    soft_threshold_(x, weight)
    x.add_(large)


@dataclass(frozen=True)
class LogSum(Symmetric):
    """r(x) = lam · Σ log(1 + |x| / eps).

    Examples:
        >>> px.LogSum(1.0, eps=1.0).prox(torch.tensor([0.5, 3.25]), step=1.0)
        tensor([0., 3.])
    """

    lam: float
    eps: float

    def __post_init__(self) -> None:
        self._set(lam=real("lam", self.lam), eps=real("eps", self.eps, above=0))

    def _rho(self, a: Tensor) -> Tensor:
        return self.lam * torch.log1p(a / self.eps)

    def _slope(self, a: Tensor) -> Tensor:
        return self.lam / (a + self.eps)

    def _settings(self, step: Step, strength: float) -> tuple[Step, ...]:
        """step · lam and, if the step is known on the host, the threshold."""
        weight = step * (strength * self.lam)
        return (weight,) if isinstance(weight, Tensor) else (weight, self._threshold(weight))

    def _threshold(self, weight: float) -> float:
        if weight <= self.eps**2:
            return weight / self.eps
        # Bisect for the y at which the local minimum ties with 0.
        low, high = math.sqrt(weight) - self.eps, 60 * math.sqrt(weight)
        for _ in range(64):
            y = (low + high) / 2
            beaten = weight * math.log1p(y / self.eps) > y * (y / 2 + weight / (y + self.eps))
            low, high = (y, high) if beaten else (low, y)
        return y + weight / (y + self.eps)

    def _shrink(self, a: Tensor, *settings: Tensor) -> Tensor:
        weight, shifted = settings[0], a + self.eps
        discriminant = shifted * shifted - 4 * weight
        y = (a - 2 * weight / (shifted + discriminant.clamp(min=0).sqrt())).clamp(min=0)
        if len(settings) > 1:
            return zero_up_to(settings[1], a, y)
        # Where the problem is not convex, the local minimum y must still beat 0.
        beaten = (weight > self.eps**2) & (weight * torch.log1p(y / self.eps) >= y * (a - y / 2))
        return torch.where((discriminant < 0) | beaten, 0.0, y)
