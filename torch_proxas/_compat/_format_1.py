"""Checkpoints and pickles of format 1, brought to format 2. Any other passes unchanged."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core._checks import Entries, labels
from .._core._refusals import ReadAheadWatch
from .._core._tensors import local, summed_over_shards
from ._regroup import regrouped, regrouped_hook

# The counters that format 2 added. Format 1 ignored momentum in the prox, and its runs go on so.
_ADDED = {
    "momentum_gain": 0.0,
    "matches_momentum": False,
    "covered": "",
    "restored": "",
    "ramp_steps": 0,
    "ramp_position": 0,
    "ramp_is_automatic": False,
    "format_version": 2,
}


def upgraded_checkpoint(saved: Any, groups: Sequence[Entries]) -> Any:
    """Of one of our optimizers, which has these groups."""
    saved = regrouped(saved, groups)
    stored = saved.get("param_groups") or []
    if len(stored) != len(groups) or any(g.get("format_version") != 1 for g in stored):
        return saved
    state = {key: _buffers(saved["state"].get(key, {}), g) for g in stored for key in g["params"]}
    return {**saved, "param_groups": list(map(_group, stored, groups)), "state": state}


def upgraded_hook_checkpoint(saved: Any, groups: Sequence[Entries], params: list[Tensor]) -> Any:
    """Of a hook with these groups, whose optimizer has these parameters."""
    saved = regrouped_hook(saved, [p for entries in groups for p in entries["params"]], params)
    if saved["format_version"] != 1:
        return saved
    own = itertools.chain(groups, itertools.repeat({}))
    state = {key: _buffers(buffers, {}) for key, buffers in saved["state"].items()}
    return {**saved, "param_groups": list(map(_group, saved["param_groups"], own)), "state": state}


def _group(saved: Entries, own: Entries) -> Entries:
    entries, steps = {**saved, **_ADDED}, own.get("ramp_steps")
    if steps and saved.get("steps_taken") and "strength" in saved:
        # Format 1 held the ramp's next strength, but neither its length nor its position.
        position = round(steps * (1 - (1 - saved["strength"]) ** (1 / 3)))
        position = max(position, own["ramp_position"]) if position == steps else position
        entries.update(ramp_steps=steps, ramp_position=position)
    return entries


def _buffers(saved: Mapping[str, Any], group: Entries) -> dict[str, Any]:
    # Format 1 had no signatures. One that is here is left over from a partial distributed load.
    buffers = {name: x for name, x in saved.items() if name != "signature"}
    if group.get("steps_since_anchor") == 0 and isinstance(buffers.get("previous"), Tensor):
        # The anchor's point was not kept. With NaN there, no weight counts as having moved.
        buffers["previous"] = torch.full_like(buffers["previous"], torch.nan)
    return buffers


def holds_dense_copy(buffers: Mapping[str, Any]) -> bool:
    """Format 1 stored the dense weights as "latent". They can be converted only at the next
    step, when the model is sure to be loaded too."""
    return "latent" in buffers and "signature" not in buffers


def convert_dense_copy_(p: Tensor, dense: Tensor) -> None:
    # Format 1 left the copy at zero until a parameter's first step.
    is_used = summed_over_shards(p, local(dense).count_nonzero()) > 0
    local(dense).sub_(local(p)).mul_(is_used)


def load_hooks_of_callback_(saved: Mapping[str, Any], handles: list[Any]) -> None:
    """Format 1 kept hooks in Lightning's callback, and not in the optimizer."""
    if stored := saved.get("handles"):
        if len(stored) != len(handles):
            raise ValueError("call attach_prox in configure_optimizers as the saved run did")
        for handle, state in zip(handles, stored, strict=True):
            handle.load_state_dict(state)


def upgrade_pickled_group_(group: Entries, state: Any, kind: str) -> None:
    if "ramp_steps" not in group:
        group.update(_ADDED | labels(kind), input_dims=None)
        state.update({p: _buffers(state[p], group) for p in group["params"] if p in state})


def hook_of_pickled_handle(state: dict[str, Any]) -> tuple[Any, list[Entries], Any] | None:
    """The optimizer, groups and tensors that a handle of format 1 held itself."""
    if "_groups" not in state:
        return None
    for group in state["_groups"]:
        upgrade_pickled_group_(group, state["_state"], "ProxHandle")
    return state["_optimizer"], state["_groups"], state["_state"]


def owners_of_pickled_ramp(state: dict[str, Any]) -> tuple[list[Any], tuple[int, int] | None]:
    """With the position and length, which a ramp of format 1 held itself."""
    if "_owners" in state:
        return state["_owners"], None
    return [state["_target"]], (state["_position"], state["_steps"])


def upgraded_sampler(state: dict[str, Any]) -> dict[str, Any]:
    state = {"_watch": ReadAheadWatch(), "_seed_is_default": False, **state}
    if isinstance(state.get("_scores"), np.ndarray):
        state["_scores"] = torch.from_numpy(state["_scores"])
    return state
