"""Argument and checkpoint checks shared by every part."""

import importlib
import math
import numbers
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

# The dict of one parameter group.
Entries = dict[str, Any]

# The format that this release writes for each kind of checkpoint. All others are at 1.
_FORMATS = dict.fromkeys(
    ("ProxSGD_AS", "ProxSARAH_AS", "ProxSPIDER_AS", "ProxHandle", "ProxCallback"), 2
)


def real(name: str, value: Any, *, above: float | None = None, finite: bool = True) -> float:
    """Return `value` as a plain float that is at least 0, or strictly over `above`."""
    bound = "at least 0" if above is None else f"above {above:g}"
    fix = f"{name} must be a {'finite ' if finite else ''}number {bound}, got {value!r}"
    if isinstance(value, str) or not hasattr(value, "__float__"):
        raise TypeError(fix)
    number = float(value)
    in_range = number >= 0 if above is None else number > above
    if not in_range or (finite and math.isinf(number)):
        raise ValueError(fix)
    return number


def share(name: str, value: Any, *, below_one: bool = False) -> float:
    """Return `value` as a float in [0, 1], or in [0, 1)."""
    if isinstance(value, str) or not (0 <= value < 1 or (value == 1 and not below_one)):
        interval = "[0, 1)" if below_one else "[0, 1]"
        raise ValueError(f"{name} must be in {interval}, got {value!r}; write 90% as 0.9")
    return float(value)


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as a plain int in low..high."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        bound = f"of at least {low}" if high is None else f"in {low}..{high}"
        raise ValueError(f"{name} must be an integer {bound}, got {value!r}")
    return int(value)


def stamp(kind: str) -> dict[str, Any]:
    """The entries that identify a stored format."""
    return {"kind": kind, "format_version": _FORMATS.get(kind, 1)}


def check_stamp(saved: Any, kind: str, keys: Iterable[str] = ()) -> None:
    """Refuse anything but a complete `kind` checkpoint in a format this release reads."""
    if not isinstance(saved, Mapping) or "format_version" not in saved:
        raise ValueError(
            f"this checkpoint has no format_version; load what {kind}.state_dict() returned"
        )
    if saved.get("kind") != kind:
        raise ValueError(
            f"this checkpoint is of a {saved.get('kind')}, not of a {kind}; "
            "load it into the kind of object that saved it"
        )
    if saved["format_version"] > (newest := stamp(kind)["format_version"]):
        raise ValueError(
            f"this checkpoint has format {saved['format_version']}, newer than format "
            f"{newest}, which this release reads; upgrade torch-proxas"
        )
    if missing := [key for key in keys if key not in saved]:
        raise ValueError(f"this checkpoint lacks {missing}; load the whole state_dict()")


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f'{error.name} is missing: run pip install "torch-proxas[{extra}]", '
            f'or pip install ".[{extra}]" in a checkout'
        ) from None


def labels(kind: str) -> Entries:
    """Keys that a live parameter group needs too: a flattened checkpoint restores no others."""
    return {**stamp(kind), "shapes": None}
