"""Parameter groups as plain values, checked before use.

Everything but tensors lives in the groups, because torch.distributed.checkpoint keeps nothing
else.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .._checks import check_stamp, stamp
from .._tensors import has_values
from ..prox._codec import decode, encode
from ._buffers import SIGNATURE, State, copied_buffers
from ._progress import FORMAT_1_KEYS, KEYS, Entries, Progress


def shapes_of(params: Iterable[Tensor]) -> str:
    return " ".join(str(list(p.shape)).replace(" ", "") for p in params)


def check_shapes(saved: str, params: Iterable[Tensor]) -> None:
    own = shapes_of(params)
    if saved != own:
        stored, present = saved.split(), own.split()
        pairs = zip(stored, present, strict=False)
        detail = next(
            (f"shape {a} where this one has {b}" for a, b in pairs if a != b),
            f"{len(stored)} parameters where this one has {len(present)}",
        )
        raise ValueError(
            f"the checkpoint is of another model: it has {detail}; "
            "build the model and its parameter groups as in the saved run"
        )


def labels(kind: str) -> Entries:
    """Keys that a live group needs too: a flattened checkpoint restores no others."""
    return {**stamp(kind), "shapes": None}


def pack_group(group: Entries, kind: str) -> Entries:
    """All of a group but its parameters."""
    # Schedulers can leave NumPy scalars, which weights_only=True refuses.
    packed = {k: v.item() if isinstance(v, np.generic) else v for k, v in group.items()}
    for key, value in Progress(packed).stored().items():
        if isinstance(value, Tensor):
            value = float(value) if has_values(value) else 0.0
        packed[key] = value
    shapes = shapes_of(packed.pop("params"))
    # The layers decide input_dims, so loading ignores it.
    encoded = {"prox": encode(group["prox"]), "shapes": shapes, "input_dims": None}
    return {**packed, **stamp(kind), **encoded}


def unpack_groups(
    state_dict: Mapping[str, Any], groups: Sequence[Entries], kind: str, options: Iterable[str]
) -> list[Entries]:
    """The saved options and counters of each group, once all of them are known to fit."""
    saved_groups = state_dict.get("param_groups") or [state_dict]
    for saved in saved_groups:
        check_stamp(saved, kind)
        keys = FORMAT_1_KEYS if saved["format_version"] == 1 else KEYS
        check_stamp(saved, kind, [*options, "shapes", *keys])
    if len(saved_groups) != len(groups):
        raise ValueError(
            f"the checkpoint has {len(saved_groups)} parameter groups, not {len(groups)}; "
            "build the groups as in the saved run"
        )
    unpacked = []
    for saved, group in zip(saved_groups, groups, strict=True):
        check_shapes(saved["shapes"], group["params"])
        counters = Progress(group).resumed(saved, saved["format_version"])
        own = {"prox": decode(saved["prox"], group["prox"]), "input_dims": group["input_dims"]}
        unpacked.append({**saved, **counters, **labels(kind), **own})
    return unpacked


def check_momentum(saved_groups: Sequence[Entries], state: State) -> None:
    """A flattened checkpoint is cut down to the buffers that the optimizer had when it loaded."""
    moving = any(g["format_version"] > 1 and Progress(g).has_momentum for g in saved_groups)
    if moving and not any("momentum_buffer" in buffers for buffers in state.values()):
        raise ValueError(
            "the checkpoint was trained with momentum, but came without its momentum buffers; "
            "give the optimizer's constructor a momentum above 0, and load again"
        )


def unpack_buffers(p: Tensor, saved: Mapping[str, Any], saved_group: Entries) -> dict[str, Tensor]:
    buffers = copied_buffers(p, saved)
    if saved_group["format_version"] == 1:
        _upgrade_buffers_(buffers, saved_group)
    return buffers


def upgrade_pickled_(group: Entries, state: State, kind: str) -> None:
    """Bring up to date a group of an optimizer that was pickled whole, in format 1."""
    group.update(Progress(group).resumed(group, 1), **labels(kind), input_dims=None)
    for p in group["params"]:
        _upgrade_buffers_(state.get(p, {}), group)


def _upgrade_buffers_(buffers: dict[str, Tensor], group: Entries) -> None:
    # Format 1 had none. One that is here is left over from a partial distributed load.
    buffers.pop(SIGNATURE, None)
    if group.get("steps_since_anchor") == 0 and "previous" in buffers:
        # It did not keep the anchor's point. No weight counts as having moved from NaN.
        buffers["previous"].fill_(float("nan"))
