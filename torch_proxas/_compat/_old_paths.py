"""A pickle names each class by its module. This keeps the modules of 1.0.0 answering."""

import functools
import importlib
import sys
from types import ModuleType
from typing import Any

_PACKAGE = "torch_proxas"
# For each old module, the modules that now hold what it held.
_MOVED = {
    "_draw": "_core._draw",
    "_refusals": "_core._refusals",
    "optim._attachment": "optim._hook._attachment",
    "optim._closure": "optim._engine._closure",
    "optim._hook": "optim._hook._handle optim._hook._attach",
    "optim._hook_state": "optim._hook._state",
    "optim._interception": "optim._hook._interception",
    "optim._project": "optim._tools._project",
    "optim._ramp": "optim._tools._ramp",
    "optim._random_iterate": "optim._tools._random_iterate",
    "optim._recursive": "optim._sarah optim._spider",
    "prox._coupled": "pruning._coupling._constraint",
    "pruning._files": "pruning._export._files",
    "pruning._layers": "pruning._model._layers",
    "pruning._shrink": "pruning._export._shrink",
    "pruning._sparse_layers": "pruning._export._sparse_layers",
    "pruning._structure": "pruning._coupling._targets",
    "pruning._to_sparse": "pruning._export._to_sparse",
}


def keep_old_paths() -> None:
    """Call it once the package is imported, since some old paths are still in use."""
    for old in _MOVED:
        module = sys.modules.setdefault(f"{_PACKAGE}.{old}", ModuleType(f"{_PACKAGE}.{old}"))
        vars(module)["__getattr__"] = functools.partial(_moved, old)


@functools.cache
def _moved(old: str, name: str) -> Any:
    for new in _MOVED[old].split() if not name.startswith("__") else ():
        if hasattr(module := _module(new), name):
            return _upgrading(getattr(module, name)) if name in _CHANGED else getattr(module, name)
    raise AttributeError(f"module '{_PACKAGE}.{old}' has no attribute {name!r}")


def _module(name: str) -> Any:
    return importlib.import_module(f"{_PACKAGE}.{name}")


def _upgrading(kind: Any) -> type:
    """A subclass that upgrades the pickled attributes, and then turns into the class itself."""
    upgrade, methods = _CHANGED[kind.__name__]
    # A pickled hook handle of torch names these methods, but never calls them again.
    retired = dict.fromkeys(methods)

    def restore(self: Any, state: dict[str, Any]) -> None:
        self.__class__ = kind
        self.__setstate__(upgrade(state))
        vars(self).update(retired)

    return type(kind.__name__, (kind,), {"__setstate__": restore, **retired})


def _attachment(state: dict[str, Any]) -> dict[str, Any]:
    kept = {name: state[name] for name in ("optimizer", "hooks", "_declared", "_loaded_early")}
    return {**kept, "applied": state["spent"]}


def _hook_state(state: dict[str, Any]) -> dict[str, Any]:
    """A hook now holds the method of each group, which used to follow from the group's options."""
    plain, find = _module("optim._engine._method").Method, _module("pruning._methods").method_for
    methods = [
        find(entries["prox"])(state["_optimizer"]) if entries.get("scheduled") else plain()
        for entries in state["entries"]
    ]
    return {**state, "_methods": methods}


_CHANGED: dict[str, tuple[Any, tuple[str, ...]]] = {
    "Attachment": (_attachment, ("before_update", "after_update")),
    "HookState": (_hook_state, ()),
    "ProxHandle": (dict, ("_before", "_after")),
}
