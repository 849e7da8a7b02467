"""Number the positions along tensors' dimensions, and note which must go or stay together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

# One dimension of a tensor. For each position: its id, and the one number that the tensor holds
# there whatever the model's inputs, or NaN. A dimension that cannot shrink has no axis.
Axis = np.ndarray
Axes = tuple[Axis | None, ...]
_FIELDS = np.dtype([("id", np.int64), ("constant", np.float64)])


@dataclass(frozen=True)
class Operand:
    """A tensor as it was before an operation, which may reshape it in place."""

    tensor: Tensor
    shape: tuple[int, ...]
    axes: Axes
    # Whether it comes from parameters and buffers alone.
    is_learned: bool = False

    def as_input(self, dim: int) -> Axis | None:
        """A learned vector may stand in for an input that another call gives: no constant."""
        return varying(self.axes[dim]) if self.is_learned else self.axes[dim]


class Ledger:
    def __init__(self) -> None:
        self._count = 0
        self._links: list[np.ndarray] = [np.zeros((2, 0), np.int64)]
        self._blocks: list[tuple[np.ndarray, str]] = []
        # What the model is doing now, to name in a reason.
        self.place = ""

    def fresh(self, size: int) -> Axis:
        axis = np.empty(size, _FIELDS)
        axis["id"], axis["constant"] = np.arange(self._count, self._count + size), np.nan
        self._count += size
        return axis

    def block(self, axes: Iterable[Axis | None], reason: str | None = None) -> None:
        reason = reason or f"{self.place} depends on their number"
        self._blocks += [(axis["id"], reason) for axis in axes if axis is not None]

    def join(self, axes: Sequence[Axis | None]) -> Axis | None:
        """Couple equal positions. If one dimension cannot shrink, none can."""
        present = [axis for axis in axes if axis is not None]
        if len(present) < len(axes) or not present:
            self.block(present, f"{self.place} ties them to a width that cannot change")
            return None
        for other in present[1:]:
            self.link(present[0]["id"], other["id"])
        return varying(present[0])

    def link(self, ids: np.ndarray, others: np.ndarray) -> None:
        self._links.append(np.stack([ids, others]))

    def join_parts(self, axis: Axis | None, parts: int) -> None:
        """Couple the i-th positions of equal parts, so that the parts stay equal."""
        if axis is not None:
            self.join(list(axis.reshape(parts, -1)))

    def resolve(self) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """For each id, the least id that is coupled to it, and the number of the first reason
        why those must stay, or -1. Then the reasons."""
        roots, (left, right) = np.arange(self._count), np.concatenate(self._links, axis=1)
        while (apart := roots[left] != roots[right]).any():
            ends = np.sort([roots[left[apart]], roots[right[apart]]], axis=0)
            np.minimum.at(roots, ends[1], ends[0])
            while (roots != roots[roots]).any():
                roots = roots[roots]
        numbers = {reason: None for _, reason in self._blocks}
        order = {reason: number for number, reason in enumerate(numbers)}
        blocked = np.full(self._count, -1)
        for ids, reason in reversed(self._blocks):
            blocked[roots[ids]] = order[reason]
        return roots, blocked[roots], list(order)


def varying(axis: Axis | None) -> Axis | None:
    """A copy that claims no constants."""
    if axis is None:
        return None
    result = axis.copy()
    result["constant"] = np.nan
    return result


def is_constant(axis: Axis) -> np.ndarray:
    return ~np.isnan(axis["constant"])


def holding(axis: Axis | None, constant: np.ndarray, x: Tensor, dim: int) -> Axis | None:
    """A copy of the axis that claims the values of `x` where `constant` is true."""
    result = varying(axis)
    if result is not None and constant.any() and x.numel():
        first = x.detach().movedim(dim, -1)[(0,) * (x.ndim - 1)]
        result["constant"][constant] = first.cpu().double().numpy()[constant]
    return result
