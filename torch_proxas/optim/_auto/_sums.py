"""Figures of the whole model, on the host and equal on all ranks."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._core._packs import packs_of
from ..._core._tensors import is_sharded, local, summed_over_shards, working_dtype


def summed(terms: Callable[..., list[Tensor]], *lists: Sequence[Tensor]) -> list[float]:
    """The sums of up to three elementwise terms, over all shards of aligned lists of tensors.

    There are always three, of which the last may be 0.
    """
    layouts, totals = defaultdict(list), [0.0] * 3
    for position, x in enumerate(lists[0]):
        layouts[is_sharded(x) and (x.device_mesh, x.placements)].append(position)  # type: ignore[attr-defined]
    for positions in layouts.values():
        first = lists[0][positions[0]]
        sums = local(first).new_zeros(3, dtype=working_dtype(first.dtype))
        for pack in packs_of(*([tensors[i] for i in positions] for tensors in lists)):
            found = terms(*map(pack.read, range(len(lists))))
            sums[: len(found)] += torch.stack([term.sum() for term in found]).to(sums)
        found_here = summed_over_shards(first, sums).tolist()
        totals = [a + b for a, b in zip(totals, found_here, strict=True)]
    return totals
