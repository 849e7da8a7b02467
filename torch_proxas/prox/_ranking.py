"""Meet `Sparsity` or `NM` by any scores, not only by magnitude."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._constraints import NM, Sparsity
from ._selection import zero_smallest_

# A layer keeps at least this share of the weights that it would keep at the average sparsity.
_RESERVE = 0.1


def reserved(penalty: Sparsity, shape: Sequence[int]) -> int:
    """How many of a weight's rows keep their best element, whatever the other layers score."""
    return min(max(int(_RESERVE * (1 - penalty.fraction) * math.prod(shape)), 1), shape[0])


def zeros_at_target(penalty: Sparsity | NM, size: int) -> int:
    if isinstance(penalty, NM):
        return size // penalty.m * (penalty.m - penalty.n)
    return penalty._zeros(size)


def threshold_ratios(
    penalty: Sparsity | NM, scores: list[Tensor], strength: float, settled: tuple[int, int] = (0, 0)
) -> list[Tensor]:
    """-1 for the elements to prune. For the others, the threshold divided by their score.

    `strength` is the share of the target's zeros to make. The threshold is the highest score
    that is pruned: in the whole pool, or under `NM` in the element's own tile.
    `settled` gives the elements and the zeros of frozen weights, which count in a global share.
    """
    if isinstance(penalty, Sparsity) and penalty.per_tensor and len(scores) > 1:
        return [threshold_ratios(penalty, [x], strength)[0] for x in scores]
    size = sum(x.numel() for x in scores)
    if isinstance(penalty, Sparsity) and not penalty.per_tensor:
        count = math.ceil(strength * zeros_at_target(penalty, size + settled[0])) - settled[1]
        count = min(count, size - sum(reserved(penalty, x.shape) for x in scores))
    else:
        count = math.ceil(strength * zeros_at_target(penalty, size))
    if count <= 0:
        return list(map(torch.zeros_like, scores))
    keys = [_with_safe_ones_last(penalty, x) for x in scores]
    threshold = zero_smallest_(keys, count)
    ratios = []
    for x, key in zip(scores, keys, strict=True):
        if isinstance(penalty, NM):
            limits = penalty._tiles(x.masked_fill(key != 0, 0)).amax(dim=1, keepdim=True)
            ratio = _untiled(limits / penalty._tiles(x), x)
        else:
            ratio = threshold / x
            # A reserved element may score below the threshold, and must still count.
            ratio = torch.where(key.isinf(), ratio.clamp(max=0.5), ratio)
        ratios.append(ratio.nan_to_num_(0).masked_fill_(key == 0, -1))
    return ratios


def _with_safe_ones_last(penalty: Sparsity | NM, x: Tensor) -> Tensor:
    if isinstance(penalty, NM):
        tiles = penalty._tiles(x)
        best = tiles.argsort(dim=1, stable=True)[:, penalty.m - penalty.n :]
        return _untiled(tiles.scatter(1, best, torch.inf), x)
    rows = x.flatten(1).clone()
    peaks, columns = rows.max(dim=1)
    chosen = peaks.argsort(descending=True, stable=True)[: reserved(penalty, x.shape)]
    rows[chosen, columns[chosen]] = torch.inf
    return rows.view(x.shape)


def _untiled(tiles: Tensor, like: Tensor) -> Tensor:
    return tiles.view(like.movedim(1, -1).shape).movedim(-1, 1)
