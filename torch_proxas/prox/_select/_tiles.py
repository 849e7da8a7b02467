"""The tiles of an N:M pattern: m consecutive inputs each."""

import torch
from torch import Tensor

_COMPARE_UP_TO = 16


def input_dim(x: Tensor, marked: int | None = None) -> int:
    return min(1, x.ndim - 1) if marked is None else marked % x.ndim


def tiled(x: Tensor, m: int, marked: int | None = None) -> Tensor:
    """A view whose last dimension is one tile."""
    dim = input_dim(x, marked)
    return x.movedim(dim, -1).unflatten(-1, (x.shape[dim] // m, m))


def bits_of(x: Tensor) -> Tensor:
    """A view as integers. Those of magnitudes are in their order, with NaN highest."""
    return x.view(torch.int64 if x.dtype == torch.float64 else torch.int32)


def outrank(tiles: Tensor, count: int) -> Tensor:
    """1 for all but the `count` smallest magnitudes of each tile. Of equals, the earlier gets 0."""
    m = tiles.shape[-1]
    if m > _COMPARE_UP_TO:
        keys = bits_of(tiles.abs())
        return torch.ones_like(keys).scatter_(-1, keys.argsort(stable=True)[..., :count], 0)
    # A row for each place in the tile, so that all the work is on long, contiguous vectors.
    rows = tiles.reshape(-1, m).T.clone(memory_format=torch.contiguous_format)
    keys = bits_of(rows.abs_())
    # Each starts above all later ones, and comparisons at every distance correct that.
    ranks = torch.arange(m - 1, -1, -1, dtype=keys.dtype, device=keys.device)
    ranks, wins = ranks[:, None].expand_as(keys).contiguous(), torch.empty_like(keys)
    for gap in range(1, m):
        is_later_higher = torch.le(keys[:-gap], keys[gap:], out=wins[gap:])
        ranks[gap:].add_(is_later_higher)
        ranks[:-gap].sub_(is_later_higher)
    return ranks.ge_(count).T.view(tiles.shape)
