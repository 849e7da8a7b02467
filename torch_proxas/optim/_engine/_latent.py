"""Latent weights, stored as what the dense copy holds beyond the model: dense = weight + latent.

So a small edit to a weight is an edit to its dense copy. One that changes which weights are zero,
their signs or their scale leaves the latent part meaningless. A signature of four numbers shows
such an edit, however it was made, and without a read from the device.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..._compat._format_1 import convert_dense_copy_, holds_dense_copy
from ..._core._packs import packs_of, spread
from ..._core._tensors import (
    copy_all_,
    is_sharded,
    on_host,
)
from ._buffers import SIGNATURE, State, buffer
from ._signatures import is_as_sampled, signatures_of

# Sums differ by about this much between thread counts and shardings.
_ROUNDING = 1e-5
# A clamp or a renormalisation after each step changes the scale by less.
_SMALL_EDIT = 1e-2

# For each signature: its parameter's version at the time, and whether a write preceded that step.
_versions: Any = WeakIdKeyDictionary()


def allocate(state: State, p: Tensor) -> None:
    if not holds_dense_copy(state[p]):
        buffer(state, p, "latent")
        buffer(state, p, SIGNATURE)


def record_signatures_(
    state: State, params: list[Tensor], frozen: list[Tensor], fused: bool = False
) -> None:
    """A frozen weight gets a signature that fits nothing, so that it restarts on thawing."""
    signatures = [buffer(state, p, SIGNATURE) for p in params]
    if params:
        # On the CPU, comparing samples is several times as fast as summing them again.
        table = signatures_of(state, params, keeps_samples=fused and all(map(on_host, params)))
        copy_all_(signatures, list(table.unbind()))
    for p in frozen:
        if SIGNATURE in state.get(p, ()):
            state[p][SIGNATURE].fill_(-1)
    for p, signature in zip(params, signatures, strict=True) if _has_replicas() else ():
        _versions.setdefault(signature, [0, True])[0] = p._version


def overwritten(state: State, params: list[Tensor], fused: bool) -> Tensor:
    """For each parameter, whether its latent part no longer belongs to it."""
    if fused and all(map(on_host, params)) and is_as_sampled(state, params):
        return params[0].new_full([len(params)], _were_broadcast(state, params), dtype=torch.bool)
    if old := [p for p in params if holds_dense_copy(state[p])]:
        for p in old:
            convert_dense_copy_(p, buffer(state, p, "latent"))
        record_signatures_(state, old, [])
    now = signatures_of(state, params)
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
