"""Score weights by their size in the optimizer's own metric."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._core._packs import Pack, packs_of, vectors_for
from ..._core._shards import row_shards
from ..._core._tensors import copy_all_, is_sharded, local, summed_over_shards
from ...optim._engine._buffers import State, without_ours

_SECOND_MOMENTS = ("exp_avg_sq", "square_avg")
_LEAST_SCALE = 1e-12


def second_moments(params: list[Tensor], state: State) -> list[Tensor | None]:
    """The optimizer's mean squared gradients, or None for a weight that has had no gradient.

    All are None unless each of the others has one for every element, unquantized.
    """
    owns = [without_ours(state.get(p) or {}) for p in params]
    moments = [_second_moment(own, p) for own, p in zip(owns, params, strict=True)]
    if any(own and moment is None for own, moment in zip(owns, moments, strict=True)):
        return [None] * len(params)
    return moments


def _second_moment(own: Any, p: Tensor) -> Tensor | None:
    for name in _SECOND_MOMENTS:
        found: Any = own.get(name)
        if (type(found) is Tensor or is_sharded(found)) and found.shape == p.shape:
            return found
    return None


def write_scores_(
    scores: list[Tensor], weights: list[Tensor], moments: list[Tensor | None]
) -> None:
    known = {i: moment for i, moment in enumerate(moments) if moment is not None}
    unused = [i for i in range(len(scores)) if i not in known]
    sums = [local(scores[0]).new_zeros(())]
    for pack, scale in _scales(known, scores, weights):
        if unused:
            sums.append(scale.sum().to(sums[0]))
        pack.write_(0, scale.mul_(pack.read(1)).abs_())
    # A layer that has had no gradient gets the average scale. With a scale of 0 it would be
    # pruned first, and its zeros would meet the target while the layers in use stayed dense.
    average = None
    if known and unused:
        total = summed_over_shards(scores[0], torch.stack(sums).sum())
        average = total / sum(moment.numel() for moment in known.values())
    for pack in packs_of([scores[i] for i in unused], [weights[i] for i in unused]):
        size = pack.read(1).abs()
        pack.write_(0, size if average is None else size.mul_(average.to(size.device)))


def _scales(moments: dict[int, Tensor], *lists: list[Tensor]) -> Iterator[tuple[Pack, Tensor]]:
    """Packs of the lists, with Adam's metric. For a matrix, the product of row and column means
    stands in for the moment, since it is less noisy."""
    others = [i for i, moment in moments.items() if moment.ndim != 2]
    for pack in packs_of(*([xs[i] for i in others] for xs in lists), [moments[i] for i in others]):
        yield pack, pack.read(-1).rsqrt().reciprocal_().add_(_LEAST_SCALE)
    matrices = [i for i, moment in moments.items() if moment.ndim == 2]
    rows, columns = _factors([moments[i] for i in matrices])
    for pack in packs_of(*([xs[i] for i in matrices] for xs in lists), rows, layout="rows"):
        across = torch.stack([columns[owner] for owner in pack.owners])
        yield pack, (pack.read(-1)[:, :, None] * across[:, None]).add_(_LEAST_SCALE)


def _factors(moments: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """The roots of each row's mean, and of each column's mean relative to that of all."""
    rows, columns = vectors_for(moments), vectors_for(moments, dim=1)
    for pack in packs_of(moments, rows, layout="rows"):
        values = pack.read(0)
        pack.write_(1, values.mean(dim=2).sqrt_())
        torch._foreach_add_([columns[i] for i in pack.owners], pack.split(values.sum(dim=1)))
    if moments and (shards := row_shards(moments)):
        copy_all_(columns, list(shards.summed_(torch.cat(columns)).split(list(map(len, columns)))))
    # Each vector goes in as a single row, because a pack never cuts a row.
    for pack in packs_of([sums[None] for sums in columns], layout="rows"):
        sums = pack.read(0)
        mean = sums.mean(dim=2, keepdim=True).clamp_(min=torch.finfo(sums.dtype).tiny)
        pack.write_(0, sums.div_(mean).sqrt_())
    return rows, columns
