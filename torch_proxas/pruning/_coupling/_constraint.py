"""The constraint that whole units are zero in all the tensors that share them."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core._tensors import Step, local, part_of, whole, widened
from ...prox._base import Penalty
from ...prox._operand import Operand


class Slices(NamedTuple):
    """One dimension of the group's tensor number `position`."""

    position: int
    dim: int
    # For each slice along it, the number of its unit, or -1.
    unit_at: np.ndarray
    # Whether the tensor "makes" the units, "reads" them, or "follows" them as a bias does.
    role: str
    # Whether the slices that stay can take over the work of those that go.
    mixes: bool


class Coupled(Penalty):
    """Units are numbered through all sets. A quota is a set's size, and how many of it must go."""

    def __init__(self, title: str, quotas: list[tuple[int, int]], slices: list[Slices]) -> None:
        self._title, self.quotas, self.slices = title, quotas, slices
        self.count = sum(size for size, _ in quotas)
        self._indices: dict[torch.device, list[Tensor]] = {}

    def __repr__(self) -> str:
        return self._title

    @property
    def _couples_tensors(self) -> bool:
        return True

    @property
    def _is_constraint(self) -> bool:
        return True

    def _apply_(self, operand: Operand, step: Step, strength: float = 1.0) -> None:
        operand.pass_through_()
        sizes = self.squared_norms(tensors := operand.targets)
        self.zero_(tensors, self.extended(torch.zeros_like(sizes).bool(), sizes, strength))

    def squared_norms(self, tensors: Sequence[Tensor]) -> Tensor:
        """Of all that belongs to each unit."""
        return self._sums(tensors, ("makes", "reads", "follows"), lambda x: widened(x).square())

    def gone(self, tensors: Sequence[Tensor]) -> Tensor:
        """For each unit, whether every weight that makes or reads it is zero."""
        return self._sums(tensors, ("makes", "reads"), torch.abs) == 0

    def summed_scores(self, scores_of: Callable[[int], Tensor | None]) -> Tensor:
        """For each unit, on the host. `scores_of(position)` scores a whole tensor's elements."""
        sums, index = (
            torch.zeros(self.count + 1, dtype=torch.float64, device="cpu"),
            self._index_on(torch.device("cpu")),
        )
        for position in sorted({slices.position for slices in self.slices}):
            if (scores := scores_of(position)) is not None:
                for own, slices in zip(index, self.slices, strict=True):
                    if slices.position == position:
                        rows = scores.cpu().double().movedim(slices.dim, 0).flatten(1)
                        sums.index_add_(0, own, rows.sum(dim=1))
        # An infinite sum would mark the unit as one that must stay, whatever the target.
        return sums[:-1].nan_to_num()

    def due(self, strength: float) -> Iterator[tuple[slice, int]]:
        """Each set's units, and how many of them a ramp at this strength has removed."""
        first = 0
        for size, quota in self.quotas:
            yield slice(first, first + size), int(np.ceil(strength * quota))
            first += size

    def extended(self, gone: Tensor, scores: Tensor, strength: float) -> Tensor:
        """`gone`, and the units with the lowest scores that each set still owes.

        A unit with an infinite score stays.
        """
        keys, result = scores.masked_fill(gone, -torch.inf), gone.clone()
        for units, count in self.due(strength):
            result[units][keys[units].argsort(stable=True)[:count]] = True
        return result & ~keys.isposinf()

    def zero_(self, tensors: Sequence[Tensor | None], gone: Tensor) -> None:
        flags = torch.cat([gone, gone.new_zeros(1)])
        for slices, index in zip(self.slices, self._index_on(gone.device), strict=True):
            if (x := tensors[slices.position]) is not None:
                mask = flags[index].to(x.device).view(-1, *[1] * (x.ndim - 1 - slices.dim))
                local(x).masked_fill_(part_of(x, mask), 0)

    def _sums(
        self, tensors: Sequence[Tensor], roles: Sequence[str], size: Callable[[Tensor], Tensor]
    ) -> Tensor:
        device = tensors[0].device
        sums = torch.zeros(self.count + 1, device=device)
        for slices, index in zip(self.slices, self._index_on(device), strict=True):
            if slices.role in roles:
                x = size(tensors[slices.position].detach())
                others = [dim for dim in range(x.ndim) if dim != slices.dim]
                parts = whole(x.sum(others) if others else x).to(sums)
                # Unlike index_add_, this adds in one order on a GPU, so that ranks agree.
                sums.index_put_((index,), parts, accumulate=True)
        return sums[:-1]

    def _index_on(self, device: torch.device) -> list[Tensor]:
        if device not in self._indices:
            self._indices[device] = [
                torch.from_numpy(slices.unit_at % (self.count + 1)).to(device)
                for slices in self.slices
            ]
        return self._indices[device]
