"""Let the config of a shrunk model describe its new widths, where one can.

Each proposed config is built on the meta device. It must give every tensor its shape, and the
numbers that it puts into the layers must leave the outputs as they are.
"""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from .._model._access import named_tensors, plain_names, restorer
from .._model._resize import Shape, original_shapes
from .._model._sizes import original_sizes
from .._model._survey import is_adapter
from ._libraries import Changes, has_config, rebuilt
from ._proposals import proposals

# On a model whose config does not describe it.
UNDESCRIBED = "_prox_undescribed"
_MOST_BUILDS = 200
_CONFIGS = ("config", "_internal_dict")


def update_configs_(model: nn.Module, is_right: Callable[[], bool] = lambda: True) -> list[str]:
    """Returns the classes of the resized models for which no config was found. `is_right` says
    whether the model still gives the outputs that it should."""
    if not has_config(model):
        return [kind for child in model.children() for kind in update_configs_(child, is_right)]
    if not (resized := _resized(model)):
        return []
    restore = restorer(model)
    with _quietly():
        is_described = _describe_(model, resized) and is_right()
    if not is_described:
        restore()
    vars(model)[UNDESCRIBED] = not is_described
    return [] if is_described else [type(model).__name__]


def _describe_(model: Any, resized: set[str]) -> bool:
    if (present := _twin(model, {})) is None:
        return _describe_parts_(model)
    search = _Search(model, resized, present)
    if (changes := search.changes()) is None:
        return False
    with torch.device("meta"), torch.random.fork_rng([]):
        _adopt_(model, rebuilt(model, changes, as_saved=False), present)
    return True


def _describe_parts_(model: Any) -> bool:
    """A user's model takes more than a config, so only its parts can be built."""
    parts = {name: part for name, part in model.named_children() if has_config(part)}
    sharing = [part for part in parts.values() if part.config is model.config]
    is_covered = all(name.partition(".")[0] in parts for name in _resized(model))
    if not sharing or not is_covered or not all(map(_resized, sharing)):
        return False
    old = model.config
    if not all(_describe_(part, own) for part in parts.values() if (own := _resized(part))):
        return False
    for layer in (layer for layer in model.modules() if vars(layer).get("config") is old):
        layer.config = sharing[0].config
    return all(part.config.to_dict() == model.config.to_dict() for part in sharing)


class _Search:
    def __init__(self, model: Any, resized: set[str], present: nn.Module) -> None:
        self._model, self._shapes, self._present = model, _shapes(model), _shapes(present)
        self._resized, self._counts = resized, dict[str, float]()

    def changes(self) -> Changes | None:
        """It climbs from no change; and then from all at once, as some work only together."""
        pairs = [
            (self._present.get(name, ()), self._shapes[name]) for name in sorted(self._resized)
        ]
        widths = [(a, b) for old, new in pairs for a, b in zip(old, new, strict=False) if a > b]
        steps = proposals(self._model, list(dict.fromkeys(widths)))
        everything = {
            path: x for step in reversed(steps) if len(step) == 1 for path, x in step.items()
        }
        for start in ({}, everything):
            if not self.misfits(found := self._climbed(start, steps)):
                return self._without_needless(found)
        return None

    def misfits(self, changes: Changes) -> float:
        """The dimensions in which the model differs from one that the changed config builds."""
        if (key := repr(sorted(changes.items(), key=repr))) not in self._counts:
            twin = _twin(self._model, changes) if len(self._counts) < _MOST_BUILDS else None
            self._counts[key] = float("inf") if twin is None else self._differences(_shapes(twin))
        return self._counts[key]

    def _differences(self, built: dict[str, Shape]) -> int:
        # Users replace heads, so a tensor that was not resized need only be built as it was before.
        wanted = {**self._present, **{name: self._shapes[name] for name in self._resized}}
        count = 0
        for name in wanted.keys() | built.keys():
            own, other = wanted.get(name, ()), built.get(name, ())
            pairs = zip(own, other, strict=False)
            count += sum(a != b for a, b in pairs) + abs(len(own) - len(other))
        return count

    def _climbed(self, best: Changes, steps: list[Changes]) -> Changes:
        while least := self.misfits(best):
            for step in steps:
                is_taken = step.items() <= best.items()
                other = _without(best, step) if is_taken else {**best, **step}
                if self.misfits(best) and self.misfits(other) < self.misfits(best):
                    best = other
            if self.misfits(best) == least:
                break
        return best

    def _without_needless(self, changes: Changes) -> Changes:
        for path in list(changes):
            if not self.misfits(fewer := _without(changes, {path: None})):
                changes = fewer
        return changes


def _without(changes: Changes, others: Changes) -> Changes:
    return {path: value for path, value in changes.items() if path not in others}


def _twin(model: Any, changes: Changes) -> nn.Module | None:
    try:
        with torch.device("meta"), torch.random.fork_rng([]):
            return rebuilt(model, changes, as_saved=True)
    except Exception:  # Each config has its own checks, and its own kind of error.
        return None


def _adopt_(model: nn.Module, twin: nn.Module, present: nn.Module) -> None:
    """Take over the twin's configs, and the numbers that a model which is loaded would have."""
    layers = dict(model.named_modules())
    layers = {plain: layers[name] for name, plain in plain_names(model, layers).items()}
    before, configs = dict(present.named_modules()), {}
    for name, other in twin.named_modules():
        if (layer := layers.get(name)) is None or name not in before:
            continue
        own, cut = vars(layer), {path[0] for path in original_sizes(layer)}
        for key, value in vars(other).items():
            if key in _CONFIGS and key in own:
                configs[id(own[key])] = own[key], value
                own[key] = value
            elif _is_numeric(value) and (key in cut or vars(before[name]).get(key) != value):
                own[key] = value
    # The user's own layers may hold a config too.
    for own in map(vars, model.modules()):
        own.update(
            {key: configs[id(own[key])][1] for key in _CONFIGS if id(own.get(key, own)) in configs}
        )


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    return type(value) in (int, float, bool)


def _resized(model: nn.Module) -> set[str]:
    originals = _plainly_named(model, original_shapes(model))
    names = {name for name, shape in _shapes(model).items() if shape != originals[name]}
    return {name for name in names if not is_adapter(name)}


def _shapes(model: nn.Module) -> dict[str, Shape]:
    tensors = named_tensors(model, every_name=True)
    return _plainly_named(model, {name: tuple(x.shape) for name, x in tensors.items()})


def _plainly_named(model: nn.Module, table: dict[str, Any]) -> dict[str, Any]:
    return {plain: table[name] for name, plain in plain_names(model, table).items()}


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A library may complain about a config that is only being tried."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
