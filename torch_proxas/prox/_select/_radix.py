"""Find the k smallest magnitudes without a sort, a gather or a read from the device.

The bits of a magnitude, read as an integer, are in the magnitudes' own order. So the k-th smallest
is found a few bits at a time, from counts. Ranks that hold shards add up their counts.
"""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._core._packs import Pack
from ..._core._shards import Sharers
from ..._core._tensors import sent
from .._operand import Operand

_MOST_BITS, _LEAST_BITS = 11, 3
# Counters of all pools together, in one pass. Ranks exchange theirs.
_COUNTERS, _SHARED_COUNTERS = 1 << 20, 1 << 13
# A GPU adds to one counter serially, so neighbouring elements count in different copies of it.
_LANES = 64


class RadixSelect:
    """A pool is all the tensors, or each one alone. `counts` has one entry for each pool."""

    def __init__(
        self, operand: Operand, counts: Tensor, per_tensor: bool, shards: Sharers | None
    ) -> None:
        self._operand, self._counts = operand, counts
        self._per_tensor, self._shards = per_tensor, shards
        self._packs = list(operand.packs(layout="stacked" if per_tensor else "ordered"))
        is_double = any(x.dtype == torch.float64 for x in operand.targets)
        self._dtype = torch.float64 if is_double else torch.float32
        self._integer = torch.int64 if is_double else torch.int32

    def zeroed(self) -> Iterator[tuple[Pack, Tensor, Tensor]]:
        """Each pack, its values with the chosen ones at zero, and the threshold."""
        threshold, ties = self._select()
        if self._shards is not None:
            ties = self._own_ties(threshold, ties, self._shards)
        largest = threshold.view(self._dtype).nan_to_num(nan=torch.inf, posinf=torch.inf)
        for pack in self._packs:
            values, pools = self._operand.read(pack, to_change=True), self._pools(pack)
            self._zero_(values, self._of(threshold, pools, values), ties, pools)
            shape = -1, *[1] * (values.ndim - 1)
            yield pack, values, self._of(largest, pools, values).view(shape).to(values.dtype)

    def _zero_(self, values: Tensor, threshold: Tensor, ties: Tensor, pools: Any) -> None:
        keys = self._keys(values, len(threshold))
        is_tied = keys == threshold
        # torch scans a single row faster as a vector.
        seen = is_tied.squeeze(0).cumsum(-1, dtype=torch.int32).view(keys.shape)
        quota = self._of(ties, pools, values).clamp(0, keys.shape[1]).int()
        doomed = (seen <= quota).logical_and_(is_tied).logical_or_(keys < threshold)
        # NaN ranks highest, and stays even if the count reaches it.
        values.masked_fill_(doomed.view(values.shape).logical_and_(values == values), 0)
        ties[pools] -= seen[:, -1].to(ties.device)

    def _select(self) -> tuple[Tensor, Tensor]:
        """The bits of each pool's count-th smallest, and how many of its equals are to go."""
        counts, budget = self._counts[:, None], _SHARED_COUNTERS if self._shards else _COUNTERS
        bits = min(max((budget // len(counts)).bit_length() - 1, _LEAST_BITS), _MOST_BITS)
        prefix = torch.zeros_like(self._counts, dtype=self._integer)
        for top in range(8 * self._dtype.itemsize - 1, 0, -bits):
            shift = max(top - bits, 0)
            prefix *= 1 << (top - shift)
            tally = self._tally(prefix, shift, 1 << (top - shift))
            reached = (tally if self._shards is None else self._shards.summed_(tally)).cumsum(1)
            is_short = reached < counts
            # A count of 0 keeps the prefix 0.
            prefix += is_short[:, 1:].sum(1).to(prefix.dtype)
        return prefix, self._counts - (reached * is_short).amax(1)

    def _tally(self, prefix: Tensor, shift: int, digits: int) -> Tensor:
        """For each pool, the elements below the prefix, at each of its next digits, and above."""
        width, lanes = digits + 2, max(_LANES // len(prefix), 1)
        longest = max((sum(map(Tensor.numel, p.columns[0])) for p in self._packs), default=0)

        @functools.cache
        def counters_on(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
            starts = torch.arange(lanes, dtype=torch.int32, device=device) * width + 1
            counters = starts.new_zeros(len(prefix) * lanes * width, dtype=torch.int64)
            tallies.append(counters.view(len(prefix), lanes, width))
            return counters, starts.repeat(-(-longest // lanes)), counters.new_ones(())

        tallies = [self._counts.new_zeros(len(prefix), 1, width)]
        for pack in self._packs:
            values, pools = self._operand.read(pack), self._pools(pack)
            counters, starts, one = counters_on(values.device)
            own = self._of(prefix, pools, values)
            bins = self._keys(values, len(own)).bitwise_right_shift_(shift).sub_(own)
            bins.clamp_(-1, digits).add_(starts[: bins.shape[1]])
            if self._per_tensor:
                bins.add_(pools[:, None].to(bins), alpha=lanes * width)
            counters.index_add_(0, bins.view(-1), one.expand(bins.numel()))
        return torch.stack([tally.sum(1).to(prefix.device) for tally in tallies]).sum(0)

    def _own_ties(self, threshold: Tensor, ties: Tensor, shards: Sharers) -> Tensor:
        """How many of the first `ties` equals, in the order of whole tensors, this rank holds."""
        own = ties.new_zeros(len(self._operand.targets))
        for pack in self._operand.packs(layout="stacked"):
            values = self._operand.read(pack)
            limit = self._of(threshold, self._pools(pack), values)
            found = (self._keys(values, len(values)) == limit).sum(1)
            own.index_add_(0, sent(pack.owners, own.device), found)
        if self._per_tensor:
            return ties - shards.before(own)
        everyones = shards.summed_(own.clone())
        left = ties - (everyones.cumsum(0) - everyones)
        # All ties go in the first tensors, none in the last, and some in at most one between.
        is_divided = (left > 0) & (left < everyones)
        mine = (own * is_divided).sum()
        share = ((left * is_divided).sum() - shards.before(mine)).clamp(min=0).minimum(mine)
        return ((own * (left >= everyones)).sum() + share)[None]

    def _keys(self, values: Tensor, rows: int) -> Tensor:
        return values.to(self._dtype).abs().view(self._integer).view(rows, -1)

    def _pools(self, pack: Pack) -> Any:
        return sent(pack.owners, self._counts.device) if self._per_tensor else slice(None)

    @staticmethod
    def _of(per_pool: Tensor, pools: Any, values: Tensor) -> Tensor:
        return per_pool[pools].to(values.device)[:, None]
