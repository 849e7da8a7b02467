"""Checkpoints of optimizers and hooks: tensors and plain values, checked before use.

Everything but tensors lives in the groups, because torch.distributed.checkpoint keeps nothing
else.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_stamp, stamp
from .._tensors import is_sharded, write_whole_
from ..prox._codec import decode, encode
from ._projection import Group
from ._update import buffer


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


def pack_group(group: Group, kind: str) -> Group:
    """All of a group but its parameters."""
    # Schedulers can leave NumPy scalars, which weights_only=True refuses.
    packed = {k: v.item() if isinstance(v, np.generic) else v for k, v in group.items()}
    shapes = shapes_of(packed.pop("params"))
    return {**packed, **stamp(kind), "prox": encode(group["prox"]), "shapes": shapes}


def unpack_groups(
    state_dict: Mapping[str, Any], groups: Sequence[Group], kind: str, keys: Iterable[str]
) -> list[Group]:
    """The saved options and counters of each group, once all of them are known to fit."""
    saved_groups = state_dict.get("param_groups") or [state_dict]
    for saved in saved_groups:
        check_stamp(saved, kind, [*keys, "shapes", "strength", "step_sum", "steps_taken"])
    if len(saved_groups) != len(groups):
        raise ValueError(
            f"the checkpoint has {len(saved_groups)} parameter groups, not {len(groups)}; "
            "build the groups as in the saved run"
        )
    unpacked = []
    for saved, group in zip(saved_groups, groups, strict=True):
        check_shapes(saved["shapes"], group["params"])
        options = {k: v for k, v in saved.items() if k not in ("shapes", *stamp(kind))}
        unpacked.append({**options, "prox": decode(saved["prox"], group["prox"])})
    return unpacked


@torch.no_grad()
def copied_buffers(p: Tensor, saved: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Private copies on the parameter's device. torch's loader would round them to its dtype."""
    copies: dict[Tensor, dict[str, Tensor]] = {p: {}}
    for name, value in saved.items():
        check_shapes(shapes_of([value]), [p])
        target = buffer(copies, p, name)
        if is_sharded(value):
            target.copy_(value)
        else:
            write_whole_(target, value.to(target.device))
    return copies[p]
