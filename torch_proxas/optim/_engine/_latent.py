"""Latent weights, stored as what the dense copy holds beyond the model: dense = weight + latent.

So a small edit to a weight is an edit to its dense copy. One that changes which weights are zero,
their signs or their scale leaves the latent part meaningless. A signature of four numbers shows
such an edit, however it was made, and without a read from the device.
"""

from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..._compat._format_1 import convert_dense_copy_, holds_dense_copy
from ..._core._packs import packs_of, spread
from ..._core._shards import first_index
from ..._core._tensors import (
    copy_all_,
    is_sharded,
    local,
    on_host,
    rows_summed_over_shards,
    sent,
)
from ._buffers import SIGNATURE, State, buffer

# Sums differ by about this much between thread counts and shardings.
_ROUNDING = 1e-5
# A clamp or a renormalisation after each step changes the scale by less.
_SMALL_EDIT = 1e-2
# A sample of a large weight has about this many elements, in this many slices at least.
_SAMPLE, _LEAST_SLICES = 1 << 14, 8

# For each signature: its parameter's version at the time, and whether a write preceded that step.
_versions: Any = WeakIdKeyDictionary()


def allocate(state: State, p: Tensor) -> None:
    if not holds_dense_copy(state[p]):
        buffer(state, p, "latent")
        buffer(state, p, SIGNATURE)


def record_signatures_(state: State, params: list[Tensor], frozen: list[Tensor]) -> None:
    """A frozen weight gets a signature that fits nothing, so that it restarts on thawing."""
    signatures = [buffer(state, p, SIGNATURE) for p in params]
    if params:
        copy_all_(signatures, list(_signatures(state, params).unbind()))
    for p in frozen:
        if SIGNATURE in state.get(p, ()):
            state[p][SIGNATURE].fill_(-1)
    for p, signature in zip(params, signatures, strict=True) if _has_replicas() else ():
        _versions.setdefault(signature, [0, True])[0] = p._version


def overwritten(state: State, params: list[Tensor]) -> Tensor:
    """For each parameter, whether its latent part no longer belongs to it."""
    if old := [p for p in params if holds_dense_copy(state[p])]:
        for p in old:
            convert_dense_copy_(p, buffer(state, p, "latent"))
        record_signatures_(state, old, [])
    now = _signatures(state, params)
    then = torch.stack([buffer(state, p, SIGNATURE).to(now.device) for p in params]).to(now)
    same_pattern = torch.isclose(now[:, :-1], then[:, :-1], rtol=_ROUNDING, atol=0).all(dim=1)
    changed = ~(same_pattern & torch.isclose(now[:, -1], then[:, -1], rtol=_SMALL_EDIT, atol=0))
    return changed.fill_(True) if _were_broadcast(state, params) else changed


def restart_(state: State, params: list[Tensor], chosen: Tensor) -> None:
    """Let the dense copies of the chosen parameters start again from the model."""
    for name in ("latent", "step_sum"):
        owners = [i for i in candidates(chosen) if name in state[params[i]]]
        for pack in packs_of([state[params[i]][name] for i in owners], layout="stacked"):
            values = pack.read(0)
            flags = spread(chosen, [owners[i] for i in pack.owners], values)
            pack.write_(0, values.masked_fill_(flags, 0))


def candidates(chosen: Tensor) -> list[int]:
    """The positions of the chosen parameters; on a device, where that is not known, all."""
    return chosen.nonzero()[:, 0].tolist() if on_host(chosen) else list(range(len(chosen)))


def _signatures(state: State, params: list[Tensor]) -> Tensor:
    positions, xs, latents = [], [], []
    for position, p in enumerate(params):
        x, latent = local(p), local(buffer(state, p, "latent"))
        for index in _samples(p):
            positions.append(position)
            xs.append(x[index] if index else x)
            latents.append(latent[index] if index else latent)
    dtype = torch.float64 if any(x.dtype == torch.float64 for x in xs) else torch.float32
    table = xs[0].new_zeros(len(params), 4, dtype=dtype)
    owners, rows = [], []
    for pack in packs_of(xs, latents, layout="stacked"):
        owners += [positions[owner] for owner in pack.owners]
        rows.append(_signature(pack.read(0, copy=True), pack.read(1, copy=True)).to(table))
    if rows:
        table.index_add_(0, sent(owners, table.device), torch.cat(rows))
    return rows_summed_over_shards(params, table)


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
    return torch.stack([count, (count + balance) / 2, mass, xs.abs_().sum(dim=1)], dim=1)


def _has_replicas() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _were_broadcast(state: State, params: list[Tensor]) -> bool:
    """Whether all were written just once, as by `DDP.join`, and not after every step.

    The rank that was the source sees no change of value, but must restart with the others.
    """
    if not _has_replicas() or any(map(is_sharded, params)):
        return False
    notes = [_versions.get(state[p][SIGNATURE]) for p in params]
    if None in notes:
        return False
    written = all(p._version == note[0] + 1 for p, note in zip(params, notes, strict=True))
    was_written_before = notes[0][1]
    notes[0][1] = written
    return written and not was_written_before
