"""Lift a penalty from elements to whole slices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._checks import integer
from .._tensors import Step, whole, widened, write_whole_
from ._base import BuiltIn, Penalty, Prox, as_penalty
from ._quantize import Quantize


@dataclass(frozen=True)
class Group(BuiltIn):
    """r(x) = penalty(the Euclidean norms of the slices of x along `dim`).

    `dim=0` takes the neurons of a `Linear` or the filters of a convolution, `dim=1` their inputs.
    `Group(Sparsity(0.5))` zeroes half of all slices.

    Examples:
        >>> px.Group(px.L1(2.5)).prox(torch.tensor([[3.0, 4.0], [1.0, 1.0]]), step=1.0)
        tensor([[1.5000, 2.0000],
                [0.0000, 0.0000]])
    """

    penalty: Prox
    dim: int = 0

    def __post_init__(self) -> None:
        if isinstance(self._inner, Group | Quantize):
            raise ValueError(
                f"penalty must shrink norms towards 0, as L1 or Sparsity do; got {self.penalty!r}"
            )
        self._set(dim=integer("dim", self.dim, -64, 63))

    @property
    def _inner(self) -> Penalty:
        return as_penalty(self.penalty)

    @property
    def _couples_tensors(self) -> bool:
        return self._inner._couples_tensors

    @property
    def _is_constraint(self) -> bool:
        return self._inner._is_constraint

    @property
    def _projection(self) -> "Group":
        return replace(self, penalty=self._inner._projection)

    def _check(self, x: Tensor, name: str) -> None:
        if not -x.ndim <= self.dim < x.ndim:
            raise ValueError(
                f"dim={self.dim} is out of range for {name} of shape {tuple(x.shape)}; choose "
                "another dim, or leave this parameter out as param_groups does with biases"
            )
        self._inner._check(torch.empty(x.shape[self.dim], device="meta"), f"the slices of {name}")

    def _rows(self, x: Tensor) -> Tensor:
        return widened(whole(x)).movedim(self.dim, 0).unsqueeze(-1).flatten(1)

    def _apply_(self, tensors: Sequence[Tensor], step: Step, strength: float = 1.0) -> None:
        norms = [_norms(self._rows(x)) for x in tensors]
        shrunk = [norm.clone() for norm in norms]
        self._inner._apply_(shrunk, step, strength)
        for x, before, after in zip(tensors, norms, shrunk, strict=True):
            shape = [1] * x.ndim
            shape[self.dim] = -1
            factor = torch.where((before == after) | (before == 0), 1.0, after / before)
            write_whole_(x, whole(x) * factor.view(shape))

    def value(self, x: Tensor) -> Tensor:
        self._check(x, "x")
        return self._inner.value(_norms(self._rows(x)))

    def stationarity(self, x: Tensor, grad: Tensor) -> Tensor:
        return self._joint_stationarity([x], [grad])

    def _joint_stationarity(self, xs: Sequence[Tensor], grads: Sequence[Tensor]) -> Tensor:
        # The penalty can cancel only the part of a gradient that lies along its slice.
        norms, along, across = [], [], []
        for rows, grad in zip(map(self._rows, xs), map(self._rows, grads), strict=True):
            norm = _norms(rows)
            heading = torch.where(norm[:, None] == 0, grad, rows)
            unit = torch.nn.functional.normalize(heading, dim=1, eps=torch.finfo(norm.dtype).tiny)
            norms.append(norm)
            along.append((grad * unit).sum(dim=1))
            across.append((grad - along[-1][:, None] * unit).norm())
        return torch.stack([self._inner._joint_stationarity(norms, along), *across]).norm()


def _norms(rows: Tensor) -> Tensor:
    """Scaled first: fading momentum leaves a pruned slice so small that its squares underflow."""
    scale = rows.abs().amax(dim=1).clamp(min=torch.finfo(rows.dtype).tiny)
    return (rows / scale[:, None]).norm(dim=1) * scale
