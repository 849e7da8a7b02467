"""Format 1's `param_groups` took some gains for weights, and some lazy weights for none.

An optimizer never sees the model, so `param_groups` notes each parameter's former place on it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._core._checks import Entries
from .._core._marks import mark
from .._core._tensors import shapes_of

# A parameter's group in format 1, and its rank among all the model's parameters.
FORMER_PLACE = "_prox_former_place"


def regrouped(saved: Any, groups: Sequence[Entries]) -> Any:
    """An optimizer's checkpoint in format 1's grouping, put into ours. Any other, unchanged."""
    params = [p for entries in groups for p in entries["params"]]
    stored = saved.get("param_groups") if isinstance(saved, Mapping) else None
    if not stored or len(stored) != len(groups) or not (former := _former(params, len(groups))):
        return saved
    is_old = all(g.get("format_version", 1) == 1 and "prox_hooks" not in g for g in stored)
    if not is_old or [len(g["params"]) for g in stored] != list(map(len, former)):
        return saved
    keys: dict[int, Any] = {}
    packed = []
    for old, members in zip(stored, former, strict=True):
        if old.get("shapes", shapes_of(members)) != shapes_of(members):
            return saved
        keys.update(zip(map(id, members), old["params"], strict=True))
    for old, entries in zip(stored, groups, strict=True):
        shapes = {"shapes": shapes_of(entries["params"])} if "shapes" in old else {}
        packed.append({**old, **shapes, "params": [keys[id(p)] for p in entries["params"]]})
    return {**saved, "param_groups": packed}


def regrouped_hook(saved: Any, params: list[Tensor], all_params: list[Tensor]) -> Any:
    """The same for a handle's checkpoint, which holds the group of weights alone."""
    stored, former = saved["param_groups"], _former(all_params, 2)
    if saved["format_version"] > 1 or not former or len(stored) != 1:
        return saved
    if stored[0].get("shapes") != shapes_of(former[0]):
        return saved
    state = {id(p): saved["state"].get(str(i), {}) for i, p in enumerate(former[0])}
    return {
        **saved,
        "param_groups": [{**stored[0], "shapes": shapes_of(params)}],
        "state": {str(i): state.get(id(p), {}) for i, p in enumerate(params)},
    }


def _former(params: list[Tensor], count: int) -> list[list[Tensor]] | None:
    if not params or not all(FORMER_PLACE in vars(p) for p in params):
        return None
    ordered = sorted(params, key=lambda p: vars(p)[FORMER_PLACE])
    return [[p for p in ordered if vars(p)[FORMER_PLACE][0] == group] for group in range(count)]


def mark_former_places(entries: list[Any], chosen: set[int], excluded: set[int]) -> None:
    """Format 1 went by shape and name alone. Its checkpoints list the parameters that way."""
    former = {
        id(e.param)
        for e in entries
        if not is_lazy(e.param)
        and e.param.ndim >= 2
        and "bias" not in e.name.rpartition(".")[2]
        and not isinstance(e.layer, nn.LayerNorm | nn.RMSNorm)
    } - excluded
    for rank, entry in enumerate(entries):
        place = int(id(entry.param) not in former), rank
        mark(entry.param, FORMER_PLACE, None if former == chosen else place)
