"""Hooks' checkpoints inside that of someone else's optimizer.

Their groups become one text in the optimizer's first group. Their tensors join each parameter's
state, under a prefix. Those two places are all that torch.distributed.checkpoint keeps.
"""

import json
from collections.abc import Mapping
from typing import Any

import torch

from ..._core._tensors import has_values
from ...prox._codec import encode
from .._engine._buffers import PREFIX, SIGNATURE, without_ours
from ._state import Slot

TEXT = "prox_hooks"
# Our tensors go here if the optimizer has no state for their parameter yet. In the usual place,
# they would make Adam believe that it has already created its own.
_SPARE = "prox_hook_state"


def key_of(number: int, name: str) -> str:
    return f"{PREFIX}{number}_{name}"


def has_torch_layout(state_dict: Any, groups: list[dict[str, Any]]) -> bool:
    if not isinstance(state_dict, Mapping) or not {"state", "param_groups"} <= state_dict.keys():
        return False
    sizes = [[len(g["params"]) for g in side] for side in (state_dict["param_groups"], groups)]
    return sizes[0] == sizes[1]


def merge_(state_dict: Any, hooks: list[tuple[dict[str, Any], list[Slot]]], shapes: str) -> None:
    """Add each hook's `state_dict()`, given with the slots of its parameters."""
    groups = state_dict["param_groups"]
    for packed in groups:
        packed.pop(TEXT, None)
        if not isinstance(packed.get("prox"), str | None):
            packed["prox"] = encode(packed["prox"])
    described = []
    for number, (saved, slots) in enumerate(hooks):
        tensors = list(saved.pop("state").values())
        # What stands in a parameter's state has its shape, as code that edits that state expects.
        signatures = [buffers.pop(SIGNATURE, None) for buffers in tensors]
        saved["signatures"] = [
            x.tolist() if x is not None and has_values(x) else None for x in signatures
        ]
        for (source, position), buffers in zip(slots, tensors, strict=True):
            index = groups[source]["params"][position]
            ours = {key_of(number, name): x for name, x in buffers.items()}
            if ours:
                home = state_dict["state"]
                home = home if home.get(index) else state_dict.setdefault(_SPARE, {})
                home[index] = {**without_ours(home.get(index, {})), **ours}
        described.append({**saved, "slots": slots})
    if described and state_dict["state"]:
        # Once one parameter has state, distributed checkpoint wants an entry for each.
        for index in (index for packed in groups for index in packed["params"]):
            state_dict["state"].setdefault(index, {})
    if described:
        groups[0][TEXT] = json.dumps({"shapes": shapes, "hooks": described})


def split(state_dict: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """The optimizer's own checkpoint, and what `merge_` added to it, or None."""
    groups = [dict(packed) for packed in state_dict["param_groups"]]
    text = groups[0].pop(TEXT, None)
    state = {
        index: without_ours(entries) if isinstance(entries, Mapping) else entries
        for index, entries in state_dict["state"].items()
    }
    rest = {key: value for key, value in state_dict.items() if key != _SPARE}
    rest.update(param_groups=groups, state={i: own for i, own in state.items() if own != {}})
    if text is None:
        return rest, None
    added = json.loads(text)
    for number, saved in enumerate(added["hooks"]):
        prefix, saved["state"] = key_of(number, ""), {}
        for i, (source, position) in enumerate(saved["slots"]):
            index = groups[source]["params"][position]
            found = state_dict.get(_SPARE, {}).get(index) or state_dict["state"].get(index, {})
            saved["state"][str(i)] = {
                key.removeprefix(prefix): x for key, x in found.items() if key.startswith(prefix)
            }
            if saved["state"][str(i)] and (signature := saved["signatures"][i]) is not None:
                saved["state"][str(i)][SIGNATURE] = torch.tensor(
                    signature, dtype=torch.float64, device="cpu"
                )
    return rest, added
