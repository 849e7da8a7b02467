"""Zero the k smallest magnitudes without a sort, a gather or a read from the device.

The bits of a magnitude, read as an integer, are in the magnitudes' own order. So the k-th smallest
is found a few bits at a time, from counts. Ranks that hold shards add up their counts.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._shards import RowShards
from .._tensors import local
from ._packs import Pack, packs_of

# About 20 temporary bytes for each element of a pack. The CPU's packs fit its cache.
_DEVICE_PACK, _CPU_PACK = 1 << 24, 1 << 17
_DIGIT_BITS = 11
_INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


def zero_by_radix_(tensors: Sequence[Tensor], count: int, shards: RowShards | None) -> Tensor:
    """Returns the largest magnitude that was zeroed."""
    dtypes = {x.dtype for x in tensors}
    dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    dtype = dtypes.pop() if len(dtypes) == 1 else dtype
    parts = list(map(local, tensors))
    packs = packs_of(parts, _CPU_PACK if parts[0].is_cpu else _DEVICE_PACK)
    threshold, ties = _select(packs, count, dtype, parts[0].device, shards)
    if shards is not None:
        ties = _own_ties(packs, len(parts), threshold, ties, dtype, shards)
    bits = threshold.to(_INTEGERS[dtype.itemsize])
    for pack in packs:
        flat = pack.read()
        keys, limit, ties = _keys(flat, dtype), threshold.to(flat.device), ties.to(flat.device)
        is_tied = keys == limit
        seen = is_tied.cumsum(0, dtype=torch.int32)
        doomed = (seen <= ties.clamp(0, len(flat))).logical_and_(is_tied).logical_or_(keys < limit)
        # NaN ranks highest, and stays even if the count reaches it.
        pack.write_(flat.masked_fill_(doomed.logical_and_(flat == flat), 0))
        ties = ties - seen[-1]
    return bits.view(dtype).nan_to_num(nan=torch.inf, posinf=torch.inf)


def _keys(flat: Tensor, dtype: torch.dtype) -> Tensor:
    keys = flat.to(dtype).abs().view(_INTEGERS[dtype.itemsize])
    return keys.int() if dtype.itemsize < 4 else keys


def _select(
    packs: list[Pack],
    count: int,
    dtype: torch.dtype,
    device: torch.device,
    shards: RowShards | None,
) -> tuple[Tensor, Tensor]:
    """The bits of the count-th smallest magnitude, and how many of its equals are to go."""
    prefix = torch.zeros((), dtype=torch.int64, device=device)
    for top in range(8 * dtype.itemsize - 1, 0, -_DIGIT_BITS):
        shift = max(top - _DIGIT_BITS, 0)
        digits = 1 << (top - shift)
        prefix = prefix * digits
        # The first and last bins take all that lies below and above the prefix.
        counts = torch.zeros(digits + 2, dtype=torch.int64, device=device)
        for pack in packs:
            keys = _keys(pack.read(), dtype).bitwise_right_shift_(shift)
            bins = keys.sub_(prefix.to(keys.device)).clamp_(-1, digits).add_(1)
            ones = bins.new_ones(()).expand_as(bins)
            counts += bins.new_zeros(digits + 2).index_add_(0, bins, ones).to(device)
        reached = (counts if shards is None else shards.summed_(counts)).cumsum(0)
        is_short = reached < count
        prefix = prefix + is_short.sum() - 1
    return prefix, count - (reached * is_short).max()


def _own_ties(
    packs: list[Pack],
    tensors: int,
    threshold: Tensor,
    ties: Tensor,
    dtype: torch.dtype,
    shards: RowShards,
) -> Tensor:
    """How many of the first `ties` equals, in the order of the whole tensors, this rank holds."""
    total = threshold.new_zeros(())
    ends: dict[int, Tensor] = {-1: total}
    for pack in packs:
        seen = (_keys(pack.read(), dtype) == threshold).cumsum(0, dtype=torch.int32)
        sizes = itertools.accumulate(piece.numel() for piece in pack.pieces)
        so_far = (torch.stack([seen[size - 1] for size in sizes]) + total).unbind()
        ends.update(zip(pack.owners, so_far, strict=True))
        total = so_far[-1]
    for owner in range(tensors):
        ends.setdefault(owner, ends[owner - 1])  # This rank has no row of it.
    own = torch.stack([ends[owner] for owner in range(-1, tensors)]).diff()
    everyones = shards.summed_(own.clone())
    left = ties - (everyones.cumsum(0) - everyones)
    # All ties go in the first tensors, none in the last, and some in at most one between.
    is_divided = (left > 0) & (left < everyones)
    mine = (own * is_divided).sum()
    share = ((left * is_divided).sum() - shards.before(mine)).clamp(min=0).minimum(mine)
    return (own * (left >= everyones)).sum() + share
