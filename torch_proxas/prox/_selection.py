"""Zero exactly the k smallest magnitudes of a list of tensors.

Among equal magnitudes the earlier element goes first, on every path. NaN ranks highest.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._shards import row_shards
from .._tensors import is_sharded, on_host, whole, widened, write_whole_
from ._blocks import cpu_block_size, map_blocks_
from ._radix import zero_by_radix_
from ._separable import hard_threshold_

_SAMPLE = 1 << 16
_BRACKET_ABOVE = 1 << 20


def zero_smallest_(tensors: Sequence[Tensor], count: int) -> float | Tensor:
    """Zero `count` ≥ 1 elements; return the largest magnitude that they had."""
    if all(map(on_host, tensors)) and len({x.dtype == torch.float64 for x in tensors}) == 1:
        return _zero_on_host_(tensors, count)
    if (shards := row_shards(tensors)) or not any(map(is_sharded, tensors)):
        return zero_by_radix_(tensors, count, shards)
    gathered = list(map(whole, tensors))
    threshold = zero_smallest_(gathered, count)
    for x, result in zip(tensors, gathered, strict=True):
        write_whole_(x, result)
    return threshold


# Tracing would turn the NumPy calls into torch's, which lack `partition`.
@torch._disable_dynamo
def _zero_on_host_(tensors: Sequence[Tensor], count: int) -> float:
    flats = [widened(x.detach()).numpy().reshape(-1) for x in tensors]
    skipped, candidates = _candidates(flats, count)
    rank = count - skipped - 1
    candidates.partition(rank)
    threshold = math.inf if np.isnan(candidates[rank]) else float(candidates[rank])
    if threshold == 0:
        return threshold
    if math.isinf(threshold):
        return float(zero_by_radix_(tensors, count, None))
    spared = _last_ties(flats, threshold, np.count_nonzero(candidates[rank + 1 :] == threshold))
    map_blocks_(lambda x: hard_threshold_(x, threshold), tensors)
    for which, positions, values in spared:
        x = tensors[which]
        x.put_(torch.from_numpy(positions), torch.from_numpy(values).to(x.dtype))
    return threshold


def _candidates(flats: list[np.ndarray], count: int) -> tuple[int, np.ndarray]:
    """Magnitudes in a range that holds the count-th smallest, and how many lie below it.

    A sample suggests the range and an exact count confirms it, so luck affects only the time.
    """
    total = sum(flat.size for flat in flats)
    if total > _BRACKET_ABOVE:
        stride = total // _SAMPLE | 1
        sample = np.sort(np.abs(np.concatenate([flat[::stride] for flat in flats])))
        sample[np.isnan(sample)] = np.inf
        position = count / total * sample.size
        margin = int(5 * math.sqrt(position * (1 - count / total))) + len(flats) + 8
        first, last = int(position) - margin, int(position) + margin
        low = sample[first] if first > 0 else 0
        high = sample[last] if last < sample.size else np.inf
        skipped, inside = 0, []
        for block in _magnitude_blocks(flats):
            # Zeros are counted, not gathered: a pruned tensor holds little else.
            below = block < low if low > 0 else block == 0
            skipped += int(np.count_nonzero(below))
            inside.append(block[np.flatnonzero((block <= high) ^ below)])
        if skipped < count <= skipped + sum(part.size for part in inside):
            return skipped, np.concatenate(inside)
        if low == 0 and skipped >= count:
            return count - 1, np.zeros(1)
    everything = np.concatenate(flats)
    return 0, np.abs(everything, out=everything)


def _magnitude_blocks(flats: list[np.ndarray]) -> Iterator[np.ndarray]:
    size = cpu_block_size()
    small = [flat for flat in flats if flat.size < size // 16]
    for flat in [f for f in flats if f.size >= size // 16] + [
        np.concatenate([flats[0][:0], *small])
    ]:
        for start in range(0, flat.size, size):
            yield np.abs(flat[start : start + size])


def _last_ties(
    flats: list[np.ndarray], threshold: float, count: int | np.integer
) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """The tensor, positions and values of the last `count` elements at the threshold."""
    found: list[tuple[int, np.ndarray, np.ndarray]] = []
    size = cpu_block_size()
    for which, flat in reversed(list(enumerate(flats))):
        for start in reversed(range(0, flat.size, size)):
            if count == 0:
                return found
            ties = start + np.flatnonzero(np.abs(flat[start : start + size]) == threshold)[-count:]
            if ties.size:
                found.append((which, ties, flat[ties]))
                count -= ties.size
    return found
