"""Decide which parameters a hook covers, with which prox and whose step size."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor

from ..._core._checks import Entries
from ...prox._base import as_penalty
from ...prox._codec import decode
from .._engine._method import Method
from ._attachment import Attachment
from ._state import slots_of


def hook_groups(
    attachment: Attachment,
    prox: Any,
    params: Iterable[Any] | None,
    options: Entries,
    method: Method,
) -> list[Entries]:
    """One group per penalty and optimizer group; a global constraint spans optimizer groups."""
    slots = slots_of(attachment.optimizer.param_groups)
    groups: dict[Any, Entries] = {}
    seen = set()
    for name, p, chosen in _requests(
        _offered(attachment, prox) if params is None else params, prox
    ):
        if id(p) not in slots:
            raise ValueError(
                f"params holds a tensor of shape {tuple(p.shape)} that the optimizer does not "
                "train; pass only the optimizer's own parameters"
            )
        if chosen is None or id(p) in seen:
            continue
        seen.add(id(p))
        source = slots[id(p)][0]
        is_pooled = as_penalty(chosen)._couples_tensors or method.holds_mask
        key = id(chosen), None if is_pooled else source
        group = groups.setdefault(key, {**options, "prox": chosen, "source": source, "params": []})
        group["params"].append(p)
        group.setdefault("param_names", []).append(name)
    if not groups:
        raise ValueError("attach_prox has nothing to act on; pass a prox and some parameters")
    for group in groups.values():
        if None in group["param_names"]:
            del group["param_names"]
        if not options.get("scheduled"):
            _warn_of_repeat(attachment, group)
    return list(groups.values())


def _offered(attachment: Attachment, prox: Any) -> Iterator[Entries]:
    """The optimizer's groups. A `prox` there that an earlier hook used yields to the argument."""
    decoded: dict[str, Any] = {}
    for source, entries in enumerate(attachment.optimizer.param_groups):
        own = entries.get("prox")
        is_applied = own is not None and attachment.applied.get(source) is own
        # The prox is text if the optimizer loaded a hooked one's checkpoint before it had a hook.
        if (is_applied or isinstance(own, str)) and (prox is not None or attachment.hooks):
            yield {**entries, "prox": prox}
        elif isinstance(own, str):
            yield {**entries, "prox": decoded.setdefault(own, decode(own, None))}
        else:
            yield entries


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


def _warn_of_repeat(attachment: Attachment, new: Entries) -> None:
    for group in attachment.current_groups():
        if group["prox"] == new["prox"] and set(map(id, group.params)) & set(
            map(id, new["params"])
        ):
            warnings.warn(
                f"{new['prox']!r} is already attached to these parameters, and will now act "
                "twice in each step; call remove() on the earlier handle",
                stacklevel=4,
            )
