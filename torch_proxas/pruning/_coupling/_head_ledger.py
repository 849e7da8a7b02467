"""A ledger that can follow channels into a view of them as heads, and out of it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ._ledger import Axis, Ledger, varying


class _Grid(NamedTuple):
    """The ids of an axis in the shape that a view gave it, and an axis for each dimension."""

    ids: np.ndarray
    factors: list[Axis]


class HeadLedger(Ledger):
    """Which dimension of a view counts heads shows only later, when attention runs along it. So
    each gets an axis of its own, and that one is coupled to the channels in the end."""

    def __init__(self) -> None:
        super().__init__()
        self._grids: list[_Grid] = []
        # The ids that come from a weight's outputs, and those along which attention ran.
        self._made: set[int] = set()
        self.heads: set[int] = set()

    def note_made(self, axis: Axis | None) -> None:
        self._made.update(() if axis is None else axis["id"].tolist())

    def is_made(self, axis: Axis | None) -> bool:
        return axis is not None and int(axis["id"][0]) in self._made

    def is_heads(self, axis: Axis | None) -> bool:
        return axis is not None and int(axis["id"][0]) in self.heads

    def note_heads(self, axes: Iterable[Axis | None]) -> None:
        for axis in (axis for axis in axes if axis is not None and self.is_made(axis)):
            self.heads.update(axis["id"].tolist())

    def likeliest(self, axes: Sequence[Axis]) -> Axis:
        """The first of those that most look like heads."""
        return max(axes, key=lambda axis: (self.is_heads(axis), self.is_made(axis)))

    def join(self, axes: Sequence[Axis | None]) -> Axis | None:
        """A mask or a shared key has no axis, but is built or repeated for any number of heads."""
        if not (present := [axis for axis in axes if axis is not None]):
            return None
        super().join(present)
        return varying(self.likeliest(present))

    def factors(self, axis: Axis, shape: list[int]) -> list[Axis | None]:
        grid = axis.reshape(shape)
        for dim, size in enumerate(shape):
            rows = np.moveaxis(grid, dim, 0).reshape(size, -1)
            if (rows["id"] == rows["id"][:, :1]).all():
                return [varying(rows[:, 0]) if d == dim else None for d in range(len(shape))]
        found = [self.fresh(size) for size in shape]
        self._grids.append(_Grid(grid["id"], found))
        for factor in found if self.is_made(axis) else ():
            self.note_made(factor)
        return list(found)

    def couple_heads(self) -> None:
        """Call it after the run. A view may be of another view, so this goes on in rounds."""
        waiting = self._grids
        while True:
            roots, rest = self.resolve()[0], []
            is_head = np.zeros(len(roots), bool)
            is_head[roots[sorted(self.heads)]] = True
            for ids, factors in waiting:
                dims = [d for d, axis in enumerate(factors) if is_head[roots[axis["id"]]].any()]
                if not dims:
                    rest.append(_Grid(ids, factors))
                    continue
                rows = np.moveaxis(ids, dims[0], 0).reshape(ids.shape[dims[0]], -1)
                self.link(factors[dims[0]]["id"].repeat(rows.shape[1]), rows.ravel())
            if len(rest) == len(waiting):
                return
            waiting = rest
