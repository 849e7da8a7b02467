"""Parameter groups as plain values, checked before use.

Everything but tensors lives in the groups, because torch.distributed.checkpoint keeps nothing
else.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..._core._checks import Entries, check_stamp, labels, stamp
from ..._core._tensors import has_values, shapes_of
from ...prox._codec import decode, encode
from ._buffers import State
from ._progress import KEYS, Progress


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
        check_stamp(saved, kind, [*options, "shapes", *KEYS])
    if len(saved_groups) != len(groups):
        raise ValueError(
            f"the checkpoint has {len(saved_groups)} parameter groups, not {len(groups)}; "
            "build the groups as in the saved run"
        )
    unpacked = []
    for saved, group in zip(saved_groups, groups, strict=True):
        check_shapes(saved["shapes"], group["params"])
        counters = Progress(group).resumed(saved)
        own = {"prox": decode(saved["prox"], group["prox"]), "input_dims": group["input_dims"]}
        unpacked.append({**saved, **counters, **labels(kind), **own})
    return unpacked


def check_momentum(saved_groups: Sequence[Entries], state: State) -> None:
    """A flattened checkpoint is cut down to the buffers that the optimizer had when it loaded."""
    moving = any(Progress(g).has_momentum for g in saved_groups)
    if moving and not any("momentum_buffer" in buffers for buffers in state.values()):
        raise ValueError(
            "the checkpoint was trained with momentum, but came without its momentum buffers; "
            "give the optimizer's constructor a momentum above 0, and load again"
        )
