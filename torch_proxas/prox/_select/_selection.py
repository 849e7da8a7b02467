"""Zero exactly the k smallest magnitudes of a list of tensors.

Among equal magnitudes the earlier element goes first, on every path. NaN ranks highest.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core._packs import Pack
from ..._core._shards import Sharers, row_shards
from ..._core._tensors import is_sharded, local, on_host, sent
from .._operand import Operand
from ._bracket import find_cut
from ._radix import RadixSelect

# Gets a pack, its values after zeroing, and the largest magnitude that was zeroed in their pool.
# It may change the values further, before they are written.
Finish = Callable[[Pack, Tensor, Any], object]


def zero_smallest_(
    operand: Operand, count: int | Tensor | Sequence[int], finish_: Finish | None = None
) -> None:
    """Zero `count` elements among all the tensors; or, given a list, so many in each."""
    tensors = operand.targets
    shards = row_shards(tensors)
    if shards is None and any(map(is_sharded, tensors)):
        if isinstance(count, Sequence) and len(count) > 1:
            for position, own in enumerate(count):
                zero_smallest_(operand.only([position]), own, finish_)
        else:
            operand.gathered_(lambda wholes: zero_smallest_(wholes, count, finish_))
        return
    for pack, values, threshold in _zeroed(operand, count, shards, cached=finish_ is not None):
        if finish_ is not None:
            finish_(pack, values, threshold)
        operand.write_(pack, values)


def _zeroed(
    operand: Operand, count: int | Tensor | Sequence[int], shards: Sharers | None, *, cached: bool
) -> Iterator[tuple[Pack, Tensor, Any]]:
    tensors = operand.targets
    if all(map(on_host, tensors)):
        if isinstance(count, Sequence):
            for position, own in enumerate(count):
                yield from _zeroed(operand.only([position]), own, None, cached=cached)
            return
        is_mixed = len({x.dtype == torch.float64 for x in tensors}) > 1
        if not is_mixed and (cut := find_cut(operand, int(count))):
            yield from cut.zeroed(operand, cached=cached)
            return
    counts = sent(count, local(tensors[0]).device).view(-1)
    yield from RadixSelect(operand, counts, isinstance(count, Sequence), shards).zeroed()
