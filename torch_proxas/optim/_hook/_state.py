"""The groups and tensors of one call of `attach_prox`."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ..._core._checks import Entries, check_stamp, labels, stamp
from .._engine._buffers import State, copied_buffers, hand_over
from .._engine._checkpoint import pack_group, unpack_groups
from .._engine._group import ProxGroup
from .._engine._method import Method
from .._engine._progress import KEYS

_KIND = "ProxHandle"
_OPTIONS = ("prox", "latent", "pruned_grad_scale", "per_coordinate", "fused", "source")

# Marks a group that ran a user's score, which a checkpoint cannot hold.
HAS_IMPORTANCE = "has_importance"
_COMMON = {
    HAS_IMPORTANCE,
    *_OPTIONS,
    *KEYS,
    *labels(_KIND),
    "params",
    "param_names",
    "input_dims",
    "scheduled",
}

# The index of an optimizer's group, and a parameter's position in it.
Slot = tuple[int, int]


def method_options(entries: Entries) -> set[str]:
    """The names of the options that a group's method has added. They tell methods apart."""
    return entries.keys() - _COMMON


def slots_of(optimizer_groups: list[Entries]) -> dict[int, Slot]:
    return {
        id(p): (source, position)
        for source, entries in enumerate(optimizer_groups)
        for position, p in enumerate(entries["params"])
    }


class HookState:
    def __init__(self, groups: list[Entries], methods: list[Method], optimizer: Optimizer) -> None:
        self.entries, self._methods, self._optimizer = groups, methods, optimizer
        self.state: State = defaultdict(dict)
        where = slots_of(optimizer.param_groups)
        self.slots = [[where[id(p)] for p in entries["params"]] for entries in groups]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for group in self.groups:
            group.progress.release_ramp()

    @property
    def groups(self) -> list[ProxGroup]:
        pairs = enumerate(zip(self.entries, self._methods, strict=True))
        return [ProxGroup(entries, self.state, i, method) for i, (entries, method) in pairs]

    @property
    def is_scheduled(self) -> bool:
        """Whether `sparsify` made it. Such a hook ignores the `prox` of the optimizer's groups."""
        return self.entries[0].get("scheduled", False)

    @property
    def params(self) -> list[Tensor]:
        return [p for entries in self.entries for p in entries["params"]]

    def follow_parameters(self) -> None:
        """Take over parameters that were put in the place of ours, as sharding does."""
        optimizer_groups = self._optimizer.param_groups
        for entries, slots in zip(self.entries, self.slots, strict=True):
            old = entries["params"]
            if list(map(id, _at(slots, optimizer_groups))) == list(map(id, old)):
                continue
            where = slots_of(optimizer_groups)
            found = [where.get(id(p), slot) for p, slot in zip(old, slots, strict=True)]
            new = _at(found, optimizer_groups)
            hand_over(self.state, old, new)
            slots[:] = found
            entries.update(params=new, source=found[0][0])

    def state_dict(self) -> dict[str, Any]:
        for group in self.groups:
            group.stored_buffers()
        return {
            **stamp(_KIND),
            "param_groups": [pack_group(entries, _KIND) for entries in self.entries],
            "state": {str(i): dict(self.state[p]) for i, p in enumerate(self.params)},
        }

    def stage(self, saved: Mapping[str, Any]) -> Callable[[], None]:
        """Check a `state_dict()`, and return the call that puts it in place."""
        check_stamp(saved, _KIND, ["param_groups", "state"])
        groups = unpack_groups(saved, self.entries, _KIND, _OPTIONS)
        if list(map(method_options, groups)) != list(map(method_options, self.entries)):
            raise ValueError("one of these hooks is from sparsify and one is not; make them alike")
        state = {
            p: copied_buffers(p, saved["state"].get(str(i), {})) for i, p in enumerate(self.params)
        }

        def commit() -> None:
            self.state.update(state)
            for entries, loaded in zip(self.entries, groups, strict=True):
                # Under sparsify, the names and the compiling are those of this run.
                own = ("source", "fused", "param_names") if self.is_scheduled else ("source",)
                entries.update(loaded, **{key: entries[key] for key in own})

        return commit


def _at(slots: list[Slot], groups: list[Entries]) -> list[Tensor]:
    return [
        groups[source]["params"][position]
        for source, position in slots
        if source < len(groups) and position < len(groups[source]["params"])
    ]
