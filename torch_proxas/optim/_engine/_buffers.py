"""The tensors that an optimizer or hook keeps for each parameter."""

from collections.abc import Mapping, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core._tensors import is_sharded, whole, working_dtype, write_whole_

State = MutableMapping[Tensor, Any]
# A tensor of the state, after the parameter that it belongs to and its name.
Stored = tuple[Tensor, str, Tensor]

# The entries that do not have their parameter's shape.
SIGNATURE, GRAM, STATISTICS = "signature", "gram", "anchor_statistics"
# Starts the names of a hook's tensors, where they stand in its optimizer's state.
PREFIX = "prox_hook_"


def without_ours(entries: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in entries.items() if not str(key).startswith(PREFIX)}


def buffer(state: State, p: Tensor, name: str) -> Tensor:
    """Zeros at first, or a signature that fits nothing. It follows `p`'s device and dtype."""
    entries = state[p]
    dtype = p.dtype if name == "previous" else working_dtype(p.dtype)
    found = entries.get(name)
    if found is None or found.is_meta != p.is_meta:
        if name == SIGNATURE:
            found = entries[name] = torch.full((4,), -1, dtype=dtype, device=p.device)
        else:
            found = entries[name] = torch.zeros_like(p, dtype=dtype, requires_grad=False)
    elif found.device != p.device or found.dtype != dtype:
        found = entries[name] = found.to(p.device, dtype)
    return found


@torch.no_grad()
def copied_buffers(p: Tensor, saved: Mapping[str, Any]) -> dict[str, Tensor]:
    """Private copies, laid out as `p`. torch's loader would round them to its dtype."""
    copies: dict[Tensor, dict[str, Tensor]] = {p: {}}
    for name, value in saved.items():
        # A flattened checkpoint gives {} for an entry that it does not hold.
        if not isinstance(value, Tensor) or (value.is_meta and not p.is_meta):
            continue
        if name in (GRAM, STATISTICS):
            copies[p][name] = value.to(p.device, working_dtype(p.dtype), copy=True)
            continue
        target = buffer(copies, p, name)
        if value.shape != target.shape:
            raise ValueError(
                f"the checkpoint is of another model: its {name} has shape {list(value.shape)} "
                f"where this one has {list(target.shape)}; build the model as in the saved run"
            )
        if is_sharded(value) and is_sharded(target):
            target.copy_(value)
        else:
            write_whole_(target, whole(value).to(target.dtype).to(target.device))
    return copies[p]


def hand_over(state: State, old: Sequence[Tensor], new: Sequence[Tensor]) -> None:
    """Move state to the parameters that a framework put in the place of the old ones."""
    if [p.shape for p in old] != [p.shape for p in new]:
        raise RuntimeError(
            "the optimizer's parameters were removed, or replaced by ones of other shapes; "
            "build the optimizer, and call attach_prox, after the model has its final form"
        )
    moved = {q: copied_buffers(q, state.get(p, {})) for p, q in zip(old, new, strict=True)}
    for p in old:
        state.pop(p, None)
    state.update(moved)
