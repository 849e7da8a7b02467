"""Find the k smallest magnitudes on the host, where reading values is free.

A sample suggests a range that holds the k-th smallest, and an exact count confirms it. Only that
range is then searched, so luck affects the time and not the result.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core._packs import Pack, cpu_pack_size
from .._operand import Operand
from .._separable import hard_threshold_

_SAMPLE = 1 << 16
_BRACKET_ABOVE = 1 << 20
# A range with more than this share of the elements would take too much memory.
_WIDEST = 1 / 16


class Cut(NamedTuple):
    threshold: float
    # If some elements at the threshold stay: the position of the first, and the next lower value.
    first_spared: int | None = None
    lower: float = 0.0

    def zeroed(self, operand: Operand, *, cached: bool) -> Iterator[tuple[Pack, Tensor, float]]:
        """Each pack, its values with the chosen ones at zero, and the threshold."""
        left = self.first_spared
        for pack in operand.packs(layout="any" if left is None else "ordered", cached=cached):
            values = operand.read(pack, to_change=True)
            if left is None or left >= len(values):
                hard_threshold_(values, self.threshold)
            else:
                hard_threshold_(values[:left], self.threshold)
                hard_threshold_(values[left:], self.lower)
            left = left and max(left - len(values), 0)
            yield pack, values, self.threshold


class _Range(NamedTuple):
    """The magnitudes within a range, in their order, and how many lie below it."""

    skipped: int
    magnitudes: np.ndarray
    positions: np.ndarray | range


# Tracing would turn the NumPy calls into torch's, which lack `partition`.
@torch._disable_dynamo
def find_cut(operand: Operand, count: int) -> Cut | None:
    """None if the sample misled, or the threshold is not finite."""
    total = sum(map(Tensor.numel, operand.targets))
    if not count:
        return Cut(0.0)
    if total <= _BRACKET_ABOVE:
        found = _Range(0, np.abs(np.concatenate(list(_arrays(operand)))), range(total))
    elif (bracketed := _bracketed(operand, count, total)) is not None:
        found = bracketed
    else:
        return None
    if (rank := count - found.skipped - 1) < 0:
        return Cut(0.0)
    ranked = np.partition(found.magnitudes, rank)
    if not math.isfinite(threshold := ranked[rank]):
        return None
    if threshold == 0 or not (spared := np.count_nonzero(ranked[rank + 1 :] == threshold)):
        return Cut(float(threshold))
    first = found.positions[np.flatnonzero(found.magnitudes == threshold)[-spared]]
    return Cut(float(threshold), int(first), float(np.nextafter(threshold, -threshold)))


def _bracketed(operand: Operand, count: int, total: int) -> _Range | None:
    stride = total // _SAMPLE | 1
    parts = [np.abs(flat[::stride]) for flat in _arrays(operand)]
    sample = np.sort(np.concatenate(parts))
    sample[np.isnan(sample)] = np.inf
    position = count / total * sample.size
    margin = int(5 * math.sqrt(position * (1 - count / total))) + len(parts) + 8
    first, last = int(position) - margin, int(position) + margin
    low = sample[first] if first > 0 else 0
    high = sample[last] if last < sample.size else np.inf
    skipped = within = seen = 0
    magnitudes, positions, size = [], [], cpu_pack_size()
    for flat in _arrays(operand):
        for start in range(0, flat.size, size):
            block = np.abs(flat[start : start + size])
            # Zeros are counted, not gathered: a pruned tensor holds little else.
            below = block < low if low > 0 else block == 0
            skipped += int(np.count_nonzero(below))
            inside = np.flatnonzero((block <= high) ^ below)
            magnitudes.append(block[inside])
            positions.append(inside + seen)
            within, seen = within + inside.size, seen + block.size
            if within > _WIDEST * total:
                return None
    if count > skipped + within or (count <= skipped and low > 0):
        return None
    return _Range(skipped, np.concatenate(magnitudes), np.concatenate(positions))


def _arrays(operand: Operand) -> Iterator[np.ndarray]:
    packs = operand.packs(layout="ordered", cached=False)
    return (operand.read(pack).detach().numpy() for pack in packs)
