"""Lift a penalty from elements to whole slices."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core._checks import integer
from .._core._packs import vectors_for
from .._core._shards import Sharers, sharers_of_slices, slice_vector
from .._core._tensors import Step, clone_all, copy_all_, part_of, whole, widened
from ._base import BuiltIn, Penalty, Prox, as_penalty
from ._operand import Operand
from ._quantize import Quantize
from ._separable import Separable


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

    @property
    def _has_value(self) -> bool:
        return self._inner._has_value

    def _dims_of_one_step(self, x: Tensor) -> list[int]:
        dims = super()._dims_of_one_step(x)
        # An elementwise penalty can take a step for each slice.
        is_elementwise = isinstance(self._inner, Separable)
        return [dim for dim in dims if dim != self.dim % x.ndim] if is_elementwise else dims

    def _rows(self, x: Tensor) -> Tensor:
        return widened(whole(x)).movedim(self.dim, 0).unsqueeze(-1).flatten(1)

    def _apply_(self, operand: Operand, step: Step, strength: float = 1.0) -> None:
        slices = operand.viewed(lambda _, x: x.movedim(self.dim, 0)) if self.dim else operand
        norms = vectors_for(operand.targets, self.dim)
        for pack in slices.packs(norms, layout="rows"):
            pack.write_(-1, _norms(slices.read(pack).unsqueeze(-1).flatten(2)))
        self._join_parts_(operand.targets, norms)
        shrunk = clone_all(norms)
        pairs = zip(operand.targets, shrunk, strict=True)
        vectors = [slice_vector(x, self.dim % x.ndim, part) for x, part in pairs]
        if isinstance(step, Tensor) and step.ndim == 1:
            step = part_of(vectors[0], step)
        self._inner._apply_(Operand(vectors), step, strength)
        for pack in slices.packs(norms, shrunk, layout="rows"):
            x, before, after = slices.read(pack, to_change=True), pack.read(-2), pack.read(-1)
            factor = torch.where((before == after) | (before == 0), 1.0, after / before)
            slices.write_(pack, x.mul_(factor.view(*factor.shape, *[1] * (x.ndim - 2))))

    def _join_parts_(self, tensors: list[Tensor], norms: list[Tensor]) -> None:
        """Where ranks share a slice, its norm is that of their parts' norms."""
        shared: dict[tuple[Sharers, torch.dtype], list[Tensor]] = defaultdict(list)
        for x, norm in zip(tensors, norms, strict=True):
            for ranks in sharers_of_slices(x, self.dim % x.ndim):
                shared[ranks, norm.dtype].append(norm)
        for (ranks, _), parts in shared.items():
            joined = _norms(ranks.stacked(torch.cat(parts)).T)
            copy_all_(parts, list(joined.split(list(map(len, parts)))))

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
    scale = rows.abs().amax(dim=-1).clamp(min=torch.finfo(rows.dtype).tiny)
    return (rows / scale[..., None]).norm(dim=-1) * scale
