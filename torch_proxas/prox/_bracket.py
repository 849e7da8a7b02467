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

from .._packs import Pack, cpu_pack_size
from ._operand import Operand
from ._separable import hard_threshold_

_SAMPLE = 1 << 16
_BRACKET_ABOVE = 1 << 20
# A range with more than this share of the elements would take too much memory.
_WIDEST = 1 / 16


class Cut(NamedTuple):
    threshold: float
    # How many of the elements at the threshold go, if not all.
    ties: int | None = None

    def zeroed(self, operand: Operand, *, cached: bool) -> Iterator[tuple[Pack, Tensor, float]]:
        """Each pack, its values with the chosen ones at zero, and the threshold."""
        left = self.ties
        for pack in operand.packs(layout="any" if left is None else "ordered", cached=cached):
            values = operand.read(pack, to_change=True)
            if left is None:
                hard_threshold_(values, self.threshold)
            else:
                flat = values.detach().numpy()
                tied = np.flatnonzero(np.abs(flat) == self.threshold)
                spared, left = tied[left:], max(left - tied.size, 0)
                kept = flat[spared]
                hard_threshold_(values, self.threshold)
                flat[spared] = kept
            yield pack, values, self.threshold


# Tracing would turn the NumPy calls into torch's, which lack `partition`.
@torch._disable_dynamo
def find_cut(operand: Operand, count: int) -> Cut | None:
    """None if the sample misled, or the threshold is not finite."""
    total = sum(map(Tensor.numel, operand.targets))
    if total <= _BRACKET_ABOVE:
        skipped, candidates = 0, np.abs(np.concatenate([np.zeros(0, "f"), *_arrays(operand)]))
    elif found := _bracketed(operand, count, total):
        skipped, candidates = found
    else:
        return None
    if (rank := count - skipped - 1) < 0:
        return Cut(0.0)
    candidates.partition(rank)
    if not math.isfinite(threshold := float(candidates[rank])):
        return None
    if threshold == 0 or not (candidates[rank + 1 :] == threshold).any():
        return Cut(threshold)
    return Cut(threshold, int(np.count_nonzero(candidates[: rank + 1] == threshold)))


def _bracketed(operand: Operand, count: int, total: int) -> tuple[int, np.ndarray] | None:
    """How many magnitudes lie below a range that holds the count-th, and those within it."""
    stride = total // _SAMPLE | 1
    parts = [np.abs(flat[::stride]) for flat in _arrays(operand)]
    sample = np.sort(np.nan_to_num(np.concatenate(parts), nan=np.inf, posinf=np.inf))
    position = count / total * sample.size
    margin = int(5 * math.sqrt(position * (1 - count / total))) + len(parts) + 8
    first, last = int(position) - margin, int(position) + margin
    low = sample[first] if first > 0 else 0
    high = sample[last] if last < sample.size else np.inf
    skipped, within, inside, size = 0, 0, [], cpu_pack_size()
    for flat in _arrays(operand):
        for start in range(0, flat.size, size):
            block = np.abs(flat[start : start + size])
            # Zeros are counted, not gathered: a pruned tensor holds little else.
            below = block < low if low > 0 else block == 0
            skipped += int(np.count_nonzero(below))
            inside.append(block[np.flatnonzero((block <= high) ^ below)])
            if (within := within + inside[-1].size) > _WIDEST * total:
                return None
    if count > skipped + within or (count <= skipped and low > 0):
        return None
    return skipped, np.concatenate(inside)


def _arrays(operand: Operand) -> Iterator[np.ndarray]:
    return (operand.read(pack).detach().numpy() for pack in operand.packs(cached=False))
