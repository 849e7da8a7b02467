"""Penalties as text, so that checkpoints load with weights_only=True."""

import dataclasses
import json
from typing import Any

from ._concave import MCP, SCAD, CappedL1, LogSum
from ._constraints import NM, Sparsity
from ._group import Group
from ._power import L0, L1, LHalf, Lp
from ._quantize import Quantize

_BUILT_IN: dict[str, type] = {
    kind.__name__: kind
    for kind in (L0, L1, LHalf, Lp, MCP, SCAD, LogSum, CappedL1, Quantize, Group, Sparsity, NM)
}
_CUSTOM = "custom"


def is_custom(prox: Any) -> bool:
    """Whether applying `prox` runs a user's code."""
    if type(prox) is Group:
        return is_custom(prox.penalty)
    return prox is not None and type(prox) not in _BUILT_IN.values()


def encode(prox: Any) -> str:
    return json.dumps(_CUSTOM if is_custom(prox) else prox, default=_fields)


def decode(text: str, current: Any) -> Any:
    """The stored penalty; for a user's own, which is not stored, the `current` one."""
    prox = json.loads(text, object_hook=lambda fields: _BUILT_IN[fields.pop("name")](**fields))
    if prox != _CUSTOM:
        return prox
    if not is_custom(current):
        raise ValueError(
            "the checkpoint was saved with a custom prox, which checkpoints do not hold; "
            "pass that prox to the constructor before loading"
        )
    return current


def _fields(prox: Any) -> dict[str, Any]:
    values = {field.name: getattr(prox, field.name) for field in dataclasses.fields(prox)}
    return {"name": type(prox).__name__, **values}
