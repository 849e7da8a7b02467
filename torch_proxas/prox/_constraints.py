"""Constraints on the number of non-zeros."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor

from .._core._checks import integer, share
from .._core._packs import Pack
from .._core._shards import holds_runs
from .._core._tensors import Step, widened
from ._base import BuiltIn, indicator
from ._operand import Operand
from ._select._selection import zero_smallest_
from ._select._tiles import bits_of, input_dim, outrank, tiled


@dataclass(frozen=True)
class Sparsity(BuiltIn):
    """The constraint that ceil(fraction · size) elements of the whole parameter group are zero.

    The prox zeroes exactly that many of the smallest magnitudes, also among ties, at any step.

    Args:
        fraction: The share of zeros, in [0, 1).
        per_tensor: Meet the share in each tensor, not across the group.
        softness: Above 0, survivors also shrink, to (|x|^q - t^q)^(1/q) with q = 1 / softness
            and t the largest pruned magnitude. That is no longer the nearest feasible point,
            but weights then enter and leave the model without a jump. 1 is a soft threshold.

    Examples:
        >>> px.Sparsity(0.5).prox(torch.tensor([1.0, 3.0, 5.0, 3.0]), step=0.1)
        tensor([0., 0., 5., 3.])
        >>> px.Sparsity(0.5, softness=0.5).prox(torch.tensor([3.0, 5.0]), step=0.1)
        tensor([0., 4.])
    """

    fraction: float
    _: KW_ONLY
    per_tensor: bool = False
    softness: float = 0.0

    def __post_init__(self) -> None:
        self._set(
            fraction=share("fraction", self.fraction, below_one=True),
            per_tensor=bool(self.per_tensor),
            softness=share("softness", self.softness),
        )

    @property
    def _couples_tensors(self) -> bool:
        return not self.per_tensor

    @property
    def _is_constraint(self) -> bool:
        return True

    @property
    def _projection(self) -> "Sparsity":
        return replace(self, softness=0.0)

    def _zeros(self, size: int, strength: float = 1.0) -> int:
        # The margin keeps 0.07 · 100 = 7.000000000000001 from becoming 8.
        return math.ceil(self.fraction * strength * size * (1 - 1e-14))

    def _apply_(self, operand: Operand, step: Step, strength: float = 1.0) -> None:
        sizes = [x.numel() for x in operand.targets]
        if not self._zeros(sum(sizes), strength):
            operand.pass_through_()
            return
        each = [self._zeros(size, strength) for size in sizes] if self.per_tensor else None
        count = each or self._zeros(sum(sizes), strength)
        zero_smallest_(operand, count, self._soften_ if self.softness else None)

    def _soften_(self, _: Pack, x: Tensor, threshold: Step) -> None:
        size = x.abs().clamp_(min=threshold).clamp_(min=torch.finfo(x.dtype).tiny)
        ratio = torch.div(threshold, size)
        x.mul_(ratio.pow_(1 / self.softness).neg_().add_(1).clamp_(min=0).pow_(self.softness))

    def value(self, x: Tensor) -> Tensor:
        return indicator((x == 0).sum() >= self._zeros(x.numel()), x)

    def stationarity(self, x: Tensor, grad: Tensor) -> Tensor:
        allowed = x.numel() - self._zeros(x.numel())
        return _support_residual(x.reshape(1, -1), grad.reshape(1, -1), allowed)

    def _joint_stationarity(self, xs: Sequence[Tensor], grads: Sequence[Tensor]) -> Tensor:
        if self.per_tensor:
            return super()._joint_stationarity(xs, grads)
        return self.stationarity(*(torch.cat([x.flatten() for x in part]) for part in (xs, grads)))


@dataclass(frozen=True)
class NM(BuiltIn):
    """The constraint of at most n non-zeros in each m consecutive inputs.

    Inputs lie along dimension 1, unless `param_groups` or `sparsify` has found them elsewhere,
    as in a transposed convolution. Under a `Ramp`, the number allowed falls from m to n.

    Examples:
        >>> px.NM(2, 4).prox(torch.tensor([[1.0, 4.0, 3.0, 2.0]]), step=0.1)
        tensor([[0., 4., 3., 0.]])
    """

    n: int
    m: int

    def __post_init__(self) -> None:
        m = integer("m", self.m, 1)
        self._set(m=m, n=integer("n", self.n, 1, m))

    @property
    def _is_constraint(self) -> bool:
        return True

    def _oriented(self, x: Tensor, marked: int | None) -> Tensor:
        return x if marked is None else x.movedim(marked, 1)

    def _check(self, x: Tensor, name: str) -> None:
        if x.ndim == 0 or x.shape[input_dim(x)] % self.m:
            raise ValueError(
                f"{self!r} cannot tile {name} of shape {tuple(x.shape)}: its number of inputs "
                f"must be a multiple of {self.m}; leave it out, as param_groups(exclude=...) does"
            )

    def _tiles(self, x: Tensor) -> Tensor:
        return tiled(x, self.m).reshape(-1, self.m)

    def _tiled(self, operand: Operand) -> Operand:
        return operand.viewed(lambda i, x: tiled(x, self.m, operand.input_dims[i]))

    def _fits_shards(self, x: Tensor, marked: int | None) -> bool:
        return holds_runs(x, input_dim(x, marked), self.m)

    def _apply_(self, operand: Operand, step: Step, strength: float = 1.0) -> None:
        if not (zeros := round(strength * (self.m - self.n))):
            operand.pass_through_()
            return
        fits = list(map(self._fits_shards, operand.targets, operand.input_dims))
        tiles = self._tiled(operand.only([i for i, is_local in enumerate(fits) if is_local]))
        tiles.map_(lambda x: bits_of(x).mul_(outrank(x, zeros)), "stacked")
        for i in (i for i, is_local in enumerate(fits) if not is_local):
            operand.only([i]).gathered_(lambda whole: self._apply_(whole, step, strength))

    def value(self, x: Tensor) -> Tensor:
        self._check(x, "x")
        return indicator(((self._tiles(x) != 0).sum(dim=1) <= self.n).all(), x)

    def stationarity(self, x: Tensor, grad: Tensor) -> Tensor:
        self._check(x, "x")
        return _support_residual(self._tiles(x), self._tiles(grad), self.n)


def _support_residual(rows: Tensor, grad: Tensor, allowed: int) -> Tensor:
    """A full row may move only on its support; a row with room to spare may move anywhere."""
    used = (rows != 0).sum(dim=1, keepdim=True)
    blocked = (rows == 0) & (used == allowed)
    return widened(grad).masked_fill(blocked, 0).norm() + indicator((used <= allowed).all(), rows)
