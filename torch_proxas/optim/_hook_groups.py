"""Decide which parameters a hook covers, with which prox and whose step size."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..prox._base import as_penalty
from ..prox._separable import Separable
from ._base import ProxOptimizer
from ._projection import Group, start_group


def hook_groups(
    optimizer: torch.optim.Optimizer, prox: Any, params: Iterable[Any] | None, options: Group
) -> list[Group]:
    """One group per penalty and optimizer group; a global constraint spans optimizer groups."""
    if isinstance(optimizer, ProxOptimizer):
        raise TypeError(f"{type(optimizer).__name__} has its own prox; pass it prox=... instead")
    sources = {id(p): i for i, group in enumerate(optimizer.param_groups) for p in group["params"]}
    groups: dict[Any, Group] = {}
    seen = set()
    for name, p, chosen in _requests(optimizer.param_groups if params is None else params, prox):
        if id(p) not in sources:
            raise ValueError(
                f"params holds a tensor of shape {tuple(p.shape)} that the optimizer does not "
                "train; pass only the optimizer's own parameters"
            )
        if chosen is None or id(p) in seen:
            continue
        seen.add(id(p))
        source = sources[id(p)]
        key = id(chosen), None if as_penalty(chosen)._couples_tensors else source
        group = groups.setdefault(key, {**options, "prox": chosen, "source": source, "params": []})
        group["params"].append(p)
        group.setdefault("param_names", []).append(name)
    if not groups:
        raise ValueError("attach_prox has nothing to act on; pass a prox and some parameters")
    for index, group in enumerate(groups.values()):
        if None in group["param_names"]:
            del group["param_names"]
        start_group(group, index)
        if group["per_coordinate"]:
            _check_per_coordinate(optimizer, group)
    for group in optimizer.param_groups:
        # The handle stores these. Left here, they would break torch.load(weights_only=True).
        if any(id(p) in seen for p in group["params"]) and group.get("prox") is not None:
            del group["prox"]
    return list(groups.values())


def _requests(entries: Any, prox: Any) -> Iterator[tuple[str | None, Tensor, Any]]:
    for entry in [entries] if isinstance(entries, Tensor) else entries:
        if isinstance(entry, dict):
            members = entry["params"]
            if "param_names" in entry:
                members = zip(entry["param_names"], members, strict=True)
            yield from _requests(members, entry.get("prox", prox))
        else:
            name, p = entry if isinstance(entry, tuple) else (None, entry)
            yield name, p, prox


def _check_per_coordinate(optimizer: torch.optim.Optimizer, group: Group) -> None:
    if not isinstance(optimizer, torch.optim.Adam | torch.optim.AdamW):
        raise ValueError(
            f"per_coordinate=True needs Adam or AdamW; drop it for {type(optimizer).__name__}"
        )
    if not isinstance(group["prox"], Separable):
        raise ValueError(
            f"per_coordinate=True needs an elementwise penalty; drop it for {group['prox']!r}"
        )
    if group["fused"]:
        raise ValueError("per_coordinate=True has no fused kernel; drop one of the two options")
