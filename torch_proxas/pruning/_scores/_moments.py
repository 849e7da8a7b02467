"""Score weights by their size in the optimizer's own metric."""

import re
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._core._packs import Pack, packs_of, vectors_for
from ..._core._shards import row_shards
from ..._core._tensors import copy_all_, local, summed_over_shards, whole, widened, write_whole_
from ...optim._engine._buffers import State, without_ours

# torch's names for the mean squared gradient, and that of bitsandbytes.
_SECOND_MOMENTS = ("exp_avg_sq", "square_avg", "state2")
# The names of Adafactor's two factors in torch, Transformers and timm.
_FACTORS = (
    ("row_var", "col_var"),
    ("exp_avg_sq_row", "exp_avg_sq_col"),
    ("exp_avg_sq_r", "exp_avg_sq_c"),
)
_EXPERT = re.compile("expert|moe", re.IGNORECASE)
_LEAST_SCALE = 1e-12


def second_moments(named: list[tuple[str, Tensor]], state: State) -> list[Tensor | None]:
    """The optimizer's mean squared gradients, or None for a weight that has had no gradient.

    All are None unless each of the others has them unquantized. An expert gets None too: its
    gradients tell how often this data reaches it, and other data will need the idle ones.
    """
    owns = [{} if _EXPERT.search(name) else without_ours(state.get(p) or {}) for name, p in named]
    moments = [_second_moment(own, p) for own, (_, p) in zip(owns, named, strict=True)]
    if any(own and moment is None for own, moment in zip(owns, moments, strict=True)):
        return [None] * len(named)
    return moments


def _second_moment(own: Any, p: Tensor) -> Tensor | None:
    for name in _SECOND_MOMENTS:
        if _is_readable(found := own.get(name)) and found.shape == p.shape:
            return found
    for names in _FACTORS:
        if all(_is_readable(own.get(name)) for name in names):
            return _product(p, *(widened(whole(own[name])) for name in names))
    return None


def _is_readable(x: Any) -> bool:
    return type(local(x)) is Tensor and x.is_floating_point()


def _product(p: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Each factor is the mean over one dimension."""
    if rows.ndim < p.ndim:
        rows, columns = rows.unsqueeze(-1), columns.unsqueeze(-2)
    dims = [dim for dim in range(p.ndim) if rows.shape[dim] > columns.shape[dim]]
    mean = rows.mean(dim=dims, keepdim=True) if dims else rows
    result = torch.empty_like(p, dtype=rows.dtype)
    write_whole_(result, rows / mean.clamp(min=torch.finfo(rows.dtype).tiny) * columns)
    return result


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
