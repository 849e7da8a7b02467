"""Meet `Sparsity` or `NM` by any scores, not only by magnitude."""

import math

import torch
from torch import Tensor

from ..._core._packs import Pack, nonzero_counts, packs_of, vectors_for
from ..._core._shards import row_shards, slice_vector
from ..._core._tensors import Step, is_sharded, on_host
from .._constraints import NM, Sparsity
from .._operand import Operand
from ._selection import zero_smallest_
from ._tiles import outrank

# A layer keeps at least this share of the weights that it would keep at the average sparsity.
_RESERVE = 0.1


def reserved(penalty: Sparsity, shape: torch.Size) -> int:
    """How many of a weight's rows keep their best element, whatever the other layers score."""
    return min(max(int(_RESERVE * (1 - penalty.fraction) * math.prod(shape)), 1), shape[0])


def zeros_at_target(penalty: Sparsity | NM, size: int) -> int:
    if isinstance(penalty, NM):
        return size // penalty.m * (penalty.m - penalty.n)
    return penalty._zeros(size)


def ranks_on_shards(penalty: Sparsity | NM, weights: Operand) -> bool:
    """Whether `set_thresholds_` can take these tensors as they are."""
    if not any(map(is_sharded, weights.targets)):
        return True
    return row_shards(weights.targets) is not None and (
        isinstance(penalty, Sparsity)
        or all(map(penalty._fits_shards, weights.targets, weights.input_dims))
    )


def set_thresholds_(
    penalty: Sparsity | NM,
    scores: list[Tensor],
    weights: Operand,
    strength: float,
    frozen: list[Tensor],
) -> None:
    """Turn the scores of these weights into thresholds, in place.

    An element that is to be pruned gets -1. Another gets the size at which it would score as the
    highest pruned one does: in its pool, or under `NM` in its tile. `strength` is the share of
    the target's zeros to make. The zeros of `frozen` weights count in a global share.
    """
    if isinstance(penalty, NM):
        _set_in_tiles_(
            penalty, Operand(scores, None, weights.input_dims, [weights.targets]), strength
        )
        return

    def finish_(pack: Pack, x: Tensor, highest_pruned: Step) -> None:
        # A reserved element may score below the pruned ones, and must still count.
        x.clamp_(max=pack.read(0).abs().clamp_(min=2 * highest_pruned))
        _to_thresholds_(pack, x, highest_pruned)

    _reserve_(penalty, scores)
    count = _count(penalty, scores, strength, frozen)
    zero_smallest_(_SafeOnesLast(scores, beside=[weights.targets]), count, finish_)


def _to_thresholds_(pack: Pack, scores: Tensor, highest_pruned: Step) -> None:
    # A score of 0 marks the pruned.
    torch.div(pack.read(-1), scores, out=scores).abs_().mul_(highest_pruned)
    scores.nan_to_num_(nan=-1, posinf=-1)


def _count(
    penalty: Sparsity, tensors: list[Tensor], strength: float, frozen: list[Tensor]
) -> int | Tensor | list[int]:
    def due(size: int) -> int:
        return math.ceil(strength * zeros_at_target(penalty, size))

    rooms = [x.numel() - reserved(penalty, x.shape) for x in tensors]
    if penalty.per_tensor:
        return [min(due(x.numel()), room) for x, room in zip(tensors, rooms, strict=True)]
    settled = sum(x.numel() for x in frozen)
    count = due(sum(x.numel() for x in tensors) + settled)
    if not frozen:
        return min(count, sum(rooms))
    return (nonzero_counts(frozen).sum() + (count - settled)).clamp(0, sum(rooms))


def _reserve_(penalty: Sparsity, scores: list[Tensor]) -> None:
    """Mark the best element of each of a weight's best rows as safe."""
    peaks = vectors_for(scores)
    if peaks:
        torch._foreach_add_(peaks, 1)
    surplus = {i: n for i, x in enumerate(scores) if (n := len(x) - reserved(penalty, x.shape))}
    if surplus:
        for pack in packs_of(*([xs[i] for i in surplus] for xs in (scores, peaks)), layout="rows"):
            best = pack.read(0).flatten(2).amax(dim=2)
            pack.write_(1, best.clamp_(min=torch.finfo(best.dtype).tiny))
        vectors = [slice_vector(scores[i], 0, peaks[i]) for i in surplus]
        zero_smallest_(Operand(vectors), list(surplus.values()))
    for pack in packs_of(scores, peaks, layout="rows"):
        values, is_chosen = pack.read(0), pack.read(1)[..., None] != 0
        rows = values.flatten(2)
        score = rows.gather(2, column := _argmax(rows))
        marked = score.clamp(min=torch.finfo(rows.dtype).tiny).neg_()
        rows.scatter_(2, column, marked.where(is_chosen, score))
        pack.write_(0, values)


def _argmax(rows: Tensor) -> Tensor:
    if on_host(rows):
        # Ten times as fast as torch's.
        return torch.from_numpy(rows.numpy().argmax(axis=-1, keepdims=True))
    return rows.argmax(dim=-1, keepdim=True)


def _set_in_tiles_(penalty: NM, scores: Operand, strength: float) -> None:
    """Every survivor is marked as safe, since the pruned ones' scores are still needed."""

    def keep_the_best_(x: Tensor) -> None:
        x.clamp_(min=torch.finfo(x.dtype).tiny)
        x.addcmul_(x, outrank(x, penalty.m - penalty.n), value=-2)

    def keep_the_rest_(pack: Pack, x: Tensor, _: Step) -> None:
        marked = pack.read(0)
        torch.where(x == 0, marked, marked.abs().neg_(), out=x)

    tiles = penalty._tiled(scores)
    tiles.map_(keep_the_best_, "stacked")
    if strength < 1:
        size = sum(x.numel() for x in scores.targets)
        count = math.ceil(strength * zeros_at_target(penalty, size))
        zero_smallest_(_SafeOnesLast(scores.targets), count, keep_the_rest_)
    for pack in tiles.packs(layout="stacked"):
        x = tiles.read(pack)
        highest_pruned = x.amax(dim=-1, keepdim=True).clamp_(min=0)
        _to_thresholds_(pack, x.neg_().clamp_(min=0), highest_pruned)
        tiles.write_(pack, x)


class _SafeOnesLast(Operand):
    """A minus sign marks a score whose element is safe from pruning. It is read as infinite."""

    def read(self, pack: Pack, *, to_change: bool = False) -> Tensor:
        x = pack.read(0)
        return torch.threshold(x, -torch.finfo(x.dtype).tiny, torch.inf)
