"""Read and write the plain numbers, such as `num_heads`, in which a layer keeps its sizes."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import nn

# The way from a layer to a number: an attribute's name, then further names, keys or positions.
Path = tuple[str | int, ...]
# On a layer: for each path that was changed, the number that the layer was built with.
_ORIGINAL = "_prox_original_sizes"


def value_at(owner: Any, path: Path) -> Any:
    for step in path:
        is_container = isinstance(owner, Mapping | list | tuple)
        owner = owner[step] if is_container else getattr(owner, str(step))
    return owner


def replaced(owner: Any, path: Path, value: Any) -> Any:
    """A copy with a new value at the path. The original may be shared, and stays as it is."""
    if not path:
        return value
    step: Any = path[0]
    new = replaced(value_at(owner, path[:1]), path[1:], value) if path[1:] else value
    if isinstance(owner, list | tuple):
        items = [*owner[:step], new, *owner[step + 1 :]]
        return getattr(owner, "_make", type(owner))(items)
    result = copy.copy(owner)
    if isinstance(result, dict):
        result[step] = new
    elif step in vars(result):
        vars(result)[step] = new  # It may be a frozen dataclass.
    else:
        setattr(result, step, new)
    return result


def set_size_(layer: nn.Module, path: Path, value: int) -> None:
    own, name = vars(layer), str(path[0])
    own[_ORIGINAL] = {path: value_at(layer, path), **own.get(_ORIGINAL, {})}
    own[name] = replaced(own[name], path[1:], value)


def original_sizes(layer: nn.Module) -> dict[Path, int]:
    """Of those that were changed."""
    return vars(layer).get(_ORIGINAL, {})


def is_size(layer: nn.Module, path: Path) -> bool:
    """Whether the path leads through the layer's own data to a whole number."""
    if not path or path[0] not in vars(layer) or any(str(x).startswith("__") for x in path):
        return False
    try:
        owners = [value_at(layer, path[:length]) for length in range(1, len(path) + 1)]
    except (LookupError, AttributeError, TypeError):
        return False
    return type(owners[-1]) is int and not any(map(callable, owners))
