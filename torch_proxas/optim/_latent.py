"""Latent weights, stored as what the dense copy holds beyond the model: dense = weight + latent.

So a small edit to a weight is an edit to its dense copy. One that changes which weights are zero,
their signs or their scale leaves the latent part meaningless. A signature of four numbers shows
such an edit, however it was made, and without a read from the device.
"""

from collections import defaultdict
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._tensors import copy_all_, is_sharded, local, on_host, summed_over_shards, widened
from ._buffers import SIGNATURE, State, buffer

# Sums differ by about this much between thread counts and shardings.
_ROUNDING = 1e-5
# A clamp or a renormalisation after each step changes the scale by less.
_SMALL_EDIT = 1e-2
# About this many elements of a weight are read, and this many of all weights at a time.
_SAMPLE, _PACK = 1 << 15, 1 << 17

# For each signature: its parameter's version when signed, and whether a write preceded that step.
_versions: Any = WeakIdKeyDictionary()


def allocate(state: State, p: Tensor) -> None:
    if not _holds_dense_copy(state, p):
        buffer(state, p, "latent")
        buffer(state, p, SIGNATURE)


def sign_(state: State, params: list[Tensor], frozen: list[Tensor]) -> None:
    """Note the weights that a step leaves. A frozen one falls behind, and restarts on thawing."""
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
    if old := [p for p in params if _holds_dense_copy(state, p)]:
        for p in old:
            dense = local(buffer(state, p, "latent"))
            # Format 1 left the copy at zero until a parameter's first step.
            used = summed_over_shards(p, dense.count_nonzero()) > 0
            dense.sub_(local(p)).mul_(used)
        sign_(state, old, [])
    now = _signatures(state, params)
    then = torch.stack([buffer(state, p, SIGNATURE).to(now.device) for p in params]).to(now)
    same_pattern = torch.isclose(now[:, :-1], then[:, :-1], rtol=_ROUNDING, atol=0).all(dim=1)
    changed = ~(same_pattern & torch.isclose(now[:, -1], then[:, -1], rtol=_SMALL_EDIT, atol=0))
    return changed.fill_(True) if _were_broadcast(state, params) else changed


def flagged(params: list[Tensor], chosen: Tensor) -> list[tuple[Tensor, Any]]:
    """The chosen parameters, each with True. On a device: all of them, each with its flag."""
    flags = chosen.tolist() if on_host(chosen) else chosen.unbind()
    return [(p, flag) for p, flag in zip(params, flags, strict=True) if flag is not False]


def restart_(state: State, params: list[Tensor], chosen: Tensor) -> None:
    """Let the dense copies of the chosen parameters start again from the model."""
    for p, flag in flagged(params, chosen):
        for name in state[p].keys() & {"latent", "step_sum"}:
            x = local(state[p][name])
            x.zero_() if flag is True else x.masked_fill_(flag.to(x.device), 0)


def _holds_dense_copy(state: State, p: Tensor) -> bool:
    """As format 1 did. It converts at the next step, when the model is sure to be loaded too."""
    return "latent" in state[p] and SIGNATURE not in state[p]


def _signatures(state: State, params: list[Tensor]) -> Tensor:
    alike = defaultdict(list)
    for position, p in enumerate(params):
        x, latent = _sample(p, p), _sample(p, buffer(state, p, "latent"))
        alike[x.shape, x.dtype, x.device].append((position, x, latent))
    rows: dict[int, Tensor] = {}
    for members in alike.values():
        size = max(_PACK // max(members[0][1].numel(), 1), 1)
        for start in range(0, len(members), size):
            positions, xs, latents = zip(*members[start : start + size], strict=True)
            found = _signature(torch.stack(xs), torch.stack(latents)).to(params[0].device)
            rows.update(zip(positions, found.unbind(), strict=True))
    table = torch.stack([rows[position] for position in range(len(params))])
    layouts = defaultdict(list)
    for position, p in enumerate(params):
        if is_sharded(p):
            layouts[p.device_mesh, p.placements].append(position)  # type: ignore[attr-defined]
    for alike_rows in layouts.values():
        table[alike_rows] = summed_over_shards(params[alike_rows[0]], table[alike_rows])
    return table


def _sample(p: Tensor, x: Tensor) -> Tensor:
    """Of a large weight, evenly spaced columns: the same ones however its rows are sharded."""
    if p.ndim < 2 or p.numel() < 2 * _SAMPLE:
        return local(x)
    # Odd, so that it does not fall in step with the tiles of 2:4.
    return local(x)[:, :: min(p.numel() // _SAMPLE, p.shape[1] // 8) | 1]


def _signature(xs: Tensor, latents: Tensor) -> Tensor:
    """For each of a stack: its non-zeros, positives, latent mass behind non-zeros, and scale."""
    xs, latents = (stack.unsqueeze(-1).flatten(1) for stack in (widened(xs), latents))
    signs = xs.sign()
    # Doubled where it opposes the weight, so that no change of sign cancels.
    mass = F.leaky_relu_(latents.mul_(signs), -2.0).sum(dim=1)
    balance, count = signs.sum(dim=1), signs.abs_().sum(dim=1)
    return torch.stack([count, (count + balance) / 2, mass, xs.abs_().sum(dim=1)], dim=1)


def _has_replicas() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _were_broadcast(state: State, params: list[Tensor]) -> bool:
    """Whether all were written once, as `DDP.join` does, and not as a habit of every step.

    The rank that was the source sees no change of value, but must restart with the others.
    """
    if not _has_replicas() or any(map(is_sharded, params)):
        return False
    notes = [_versions.get(state[p][SIGNATURE]) for p in params]
    if None in notes:
        return False
    written = all(p._version == note[0] + 1 for p, note in zip(params, notes, strict=True))
    habit = notes[0][1]
    notes[0][1] = written
    return written and not habit
