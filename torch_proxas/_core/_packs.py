"""Work through many tensors in packs: small tensors are joined, and large ones are cut.

So temporary memory is bounded, and the number of kernels follows the number of packs. On the CPU
a pack fits the cache, and a chain of operations reads memory once.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ._tensors import (
    all_wide,
    is_wide,
    local,
    locals_of,
    rows_summed_over_shards,
    sent,
    widened,
    working_dtype,
)

_CPU_PACK_PER_THREAD = 1 << 16
# From this size, the copy that joins tensors costs a CPU more than the calls that it saves.
_CPU_ALONE = 1 << 12
# A step needs up to 32 temporary bytes for each element of a pack, so it makes 32 packs at least.
_DEVICE_PACKS, _LEAST_DEVICE_PACK, _DEVICE_PACK = 32, 1 << 22, 1 << 25

# "any": elements come in any order. "ordered": in the order of the flattened tensors.
# "stacked": the pieces of a pack have one shape. "rows": they also hold whole rows.
Layout = Literal["any", "ordered", "stacked", "rows"]


class Pack(NamedTuple):
    # For each piece, the number of its tensor.
    owners: list[int]
    # For each list that was packed, views of the same pieces.
    columns: Sequence[list[Tensor]]
    is_stacked: bool = False

    def read(self, column: int, *, copy: bool = False) -> Tensor:
        """One flat tensor, or a stack, in at least float32. Without `copy`, it may be a view."""
        pieces = self.columns[column]
        if len(pieces) > 1:
            return widened(self.joined(column))
        (x,) = pieces
        if copy or not (is_wide(x) and x.is_contiguous()):
            x = x.new_empty(x.shape, dtype=working_dtype(x.dtype)).copy_(x)
        return x[None] if self.is_stacked else x if x.ndim == 1 else x.view(-1)

    def joined(self, column: int) -> Tensor:
        """As `read`, but in the tensors' own dtype."""
        join = torch.stack if self.is_stacked else torch._utils._flatten_dense_tensors
        return join(self.columns[column]).contiguous()

    def write_(self, column: int, values: Tensor) -> None:
        first = self.columns[column][0]
        # What `read` gave as a view is in place already.
        is_alias = torch._C._is_alias_of(values, first)  # type: ignore[attr-defined]
        if not is_alias or values.storage_offset() != first.storage_offset():
            torch._foreach_copy_(self.columns[column], self.split(values))

    def split(self, values: Tensor) -> list[Tensor]:
        """Views of what `read` gave, one for each piece."""
        if self.is_stacked:
            return list(values.unbind())
        return torch._utils._unflatten_dense_tensors(values, self.columns[0])

    def widened(self, column: int) -> list[Tensor]:
        """The pieces in at least float32. Multi-tensor kernels take only one dtype."""
        pieces = self.columns[column]
        return pieces if is_wide(pieces[0]) else self.split(self.read(column))


def cpu_pack_size() -> int:
    return _CPU_PACK_PER_THREAD * torch.get_num_threads()


def packs_of(
    *lists: Sequence[Tensor], layout: Layout = "any", cached: bool = True
) -> Iterator[Pack]:
    """Packs of this rank's parts of lists of tensors, all cut as the first one is.

    In the layout of rows, the other lists need only have as many rows: one value for each, say.
    `cached=False` gives the CPU larger packs, for work that is a single pass anyway.
    """
    columns = [locals_of(tensors) for tensors in lists]
    sizes = list(map(Tensor.numel, columns[0]))
    large = min(max(sum(sizes) // _DEVICE_PACKS, _LEAST_DEVICE_PACK), _DEVICE_PACK)
    on_cpu, elsewhere = (cpu_pack_size() if cached else large, _CPU_ALONE), (large, large)
    is_stacked, is_ordered = layout in ("stacked", "rows"), layout == "ordered"
    waiting: dict[Any, list[int]] = {}
    filled: dict[Any, int] = {}

    def finished(kind: Any) -> Pack:
        owners = waiting.pop(kind)
        return Pack(owners, [[column[i] for i in owners] for column in columns], is_stacked)

    for owner, (x, size) in enumerate(zip(columns[0], sizes, strict=True)):
        if not size:
            continue
        limit, alone = on_cpu if x.is_cpu else elsewhere
        kind = x.device, x.dtype, is_stacked and x.shape
        if is_ordered and (size >= alone or kind not in waiting):
            yield from map(finished, list(waiting))
        if size >= alone:
            for pieces in _cut([column[owner].detach() for column in columns], limit, layout):
                yield Pack([owner], [[piece] for piece in pieces], is_stacked)
        elif kind in waiting and filled[kind] + size <= limit:
            waiting[kind].append(owner)
            filled[kind] += size
        else:
            yield from map(finished, [kind] if kind in waiting else [])
            waiting[kind], filled[kind] = [owner], size
    yield from map(finished, list(waiting))


def _cut(tensors: Sequence[Tensor], limit: int, layout: Layout) -> Iterator[Sequence[Tensor]]:
    x = tensors[0]
    if layout == "any" and not x.is_contiguous():
        # Channels-last and transposed tensors are contiguous in another order of dimensions.
        order = sorted(range(x.ndim), key=x.stride, reverse=True)
        x, *_ = tensors = [each.permute(order) for each in tensors]
    if layout in ("any", "ordered") and all(map(Tensor.is_contiguous, tensors)):
        x, *_ = tensors = [each.view(-1) for each in tensors]
    if x.numel() <= limit:
        yield tensors
    elif (rows := limit // (x.numel() // len(x))) or layout == "rows":
        yield from zip(*(each.split(max(rows, 1)) for each in tensors), strict=True)
    else:
        for row in zip(*tensors, strict=True):
            yield from _cut(row, limit, layout)


def add_all_(targets: Sequence[Tensor], sources: Sequence[Tensor], alpha: float = 1) -> None:
    """Multi-tensor addition of this rank's parts, to targets of at least float32."""
    if all_wide(sources):
        if targets:
            torch._foreach_add_(locals_of(targets), locals_of(sources), alpha=alpha)
        return
    for pack in packs_of(sources, targets):
        torch._foreach_add_(pack.columns[1], pack.widened(0), alpha=alpha)


def vectors_for(tensors: Sequence[Tensor], dim: int = 0) -> list[Tensor]:
    """For this rank's part of each tensor, a zero for each slice along `dim`."""
    vectors = [x.new_empty(x.shape[dim], dtype=working_dtype(x.dtype)) for x in map(local, tensors)]
    if vectors:
        torch._foreach_zero_(vectors)
    return vectors


def nonzero_counts(tensors: Sequence[Tensor]) -> Tensor:
    """For each tensor, over all its shards. The result stays on the first one's device."""
    counts = local(tensors[0]).new_zeros(len(tensors), dtype=torch.int64)
    for pack in packs_of(tensors, layout="stacked"):
        found = (pack.read(0) != 0).reshape(len(pack.owners), -1).sum(dim=1, dtype=torch.int32)
        counts.index_add_(0, sent(pack.owners, counts.device), found.to(counts))
    return rows_summed_over_shards(tensors, counts)


def spread(per_tensor: Tensor, owners: list[int], stack: Tensor) -> Tensor:
    """These tensors' entries of a vector, shaped to broadcast over a stack of their pieces."""
    entries = per_tensor[sent(owners, per_tensor.device)].to(stack.device)
    return entries.view(-1, *[1] * (stack.ndim - 1))
