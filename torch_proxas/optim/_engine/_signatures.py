"""Four figures of a weight and its latent part, which change if something else rewrites it."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..._core._packs import packs_of
from ..._core._shards import first_index
from ..._core._tensors import local, rows_summed_over_shards, sent, widened
from ._buffers import State, buffer

# A sample of a large weight has about this many elements, in this many slices at least.
_SAMPLE, _LEAST_SLICES = 1 << 14, 8
_kept: Any = WeakIdKeyDictionary()


def signatures_of(state: State, params: list[Tensor], *, keeps_samples: bool = False) -> Tensor:
    """A row for each parameter. If it `keeps_samples`, `is_as_sampled` can skip the next call."""
    positions, xs, latents = [], [], []
    for position, p in enumerate(params):
        x, latent = local(p), local(buffer(state, p, "latent"))
        for index in _samples(p):
            positions.append(position)
            xs.append(x[index] if index else x)
            latents.append(latent[index] if index else latent)
    dtype = torch.float64 if any(x.dtype == torch.float64 for x in xs) else torch.float32
    table = xs[0].new_zeros(len(params), 4, dtype=dtype)
    owners, rows, samples = [], [], list[tuple[Tensor, Tensor]]()
    for pack in packs_of(xs, latents, layout="stacked"):
        owners += [positions[owner] for owner in pack.owners]
        values = pack.read(0, copy=True)
        if keeps_samples:
            samples += zip(pack.columns[0], values, strict=True)
        rows.append(_signature(values, pack.read(1, copy=True)).to(table))
    if rows:
        table.index_add_(0, sent(owners, table.device), torch.cat(rows))
    if keeps_samples:
        _kept[state[params[0]]["latent"]] = _identity(state, params), samples
    return rows_summed_over_shards(params, table)


def is_as_sampled(state: State, params: list[Tensor]) -> bool:
    """Whether the kept samples show that the signatures are what they were."""
    identity, samples = _kept.pop(buffer(state, params[0], "latent"), (None, ()))
    return identity == _identity(state, params) and all(
        torch.equal(widened(view), values) for view, values in samples
    )


def _identity(state: State, params: list[Tensor]) -> list[Any]:
    """It changes if a weight gets other memory, or a checkpoint is loaded into its latent part."""
    latents = (buffer(state, p, "latent") for p in params)
    return [
        (p.data_ptr(), p.stride(), id(x), x._version) for p, x in zip(params, latents, strict=True)
    ]


def _samples(p: Tensor) -> list[tuple[slice, ...]]:
    """Of a large weight: evenly spaced rows, which cross every column, and likewise columns.

    They are the same however it is sharded.
    """
    if p.ndim < 2 or p.numel() < 4 * _SAMPLE:
        return [()]
    indices = []
    for dim in sorted(range(p.ndim), key=p.size)[-2:]:
        # Odd, so that it does not fall in step with a pattern of heads or tiles.
        spacing = min(p.numel() // _SAMPLE, p.shape[dim] // _LEAST_SLICES) | 1
        indices.append((*[slice(None)] * dim, slice(-first_index(p, dim) % spacing, None, spacing)))
    return indices


def _signature(xs: Tensor, latents: Tensor) -> Tensor:
    """For each of a stack: its non-zeros, positives, latent mass behind non-zeros, and scale."""
    xs, latents = (stack.unsqueeze(-1).flatten(1) for stack in (xs, latents))
    signs = xs.sign()
    # A latent part that opposes its weight counts double, so that flipping a sign changes the sum.
    mass = F.leaky_relu_(latents.mul_(signs), -2.0).sum(dim=1)
    balance, count = signs.sum(dim=1), signs.abs_().sum(dim=1)
    return torch.stack([count, (count + balance) / 2, mass, xs.abs().sum(dim=1)], dim=1)
