"""The groups and tensors of one call of `attach_prox`."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from .._checks import check_stamp, stamp
from ..prox._coupled import Coupled
from ._buffers import State, hand_over
from ._checkpoint import pack_group, unpack_buffers, unpack_groups
from ._gradual import GradualGroup, is_gradual
from ._group import ProxGroup
from ._progress import Entries
from ._units import UnitGroup

_KIND = "ProxHandle"
_OPTIONS = ("prox", "latent", "pruned_grad_scale", "per_coordinate", "fused", "source")

# The index of an optimizer's group, and a parameter's position in it.
Slot = tuple[int, int]


def slots_of(optimizer_groups: list[Entries]) -> dict[int, Slot]:
    return {
        id(p): (source, position)
        for source, entries in enumerate(optimizer_groups)
        for position, p in enumerate(entries["params"])
    }


class HookState:
    def __init__(self, groups: list[Entries], optimizer: Optimizer) -> None:
        self.entries, self._optimizer = groups, optimizer
        self.state: State = defaultdict(dict)
        where = slots_of(optimizer.param_groups)
        self.slots = [[where[id(p)] for p in entries["params"]] for entries in groups]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for group in self.groups:
            group.release_ramp()

    @property
    def groups(self) -> list[ProxGroup]:
        return [self._view(entries, index) for index, entries in enumerate(self.entries)]

    def _view(self, entries: Entries, index: int) -> ProxGroup:
        if is_gradual(entries):
            return GradualGroup(entries, self.state, index, self._optimizer)
        kind = UnitGroup if isinstance(entries["prox"], Coupled) else ProxGroup
        return kind(entries, self.state, index)

    @property
    def is_scheduled(self) -> bool:
        """Whether `sparsify` made it. The optimizer's own `prox` is then none of its business."""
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
            group.allocate()
        return {
            **stamp(_KIND),
            "param_groups": [pack_group(entries, _KIND) for entries in self.entries],
            "state": {str(i): dict(self.state[p]) for i, p in enumerate(self.params)},
        }

    def stage(self, saved: Mapping[str, Any]) -> Callable[[], None]:
        """Check a `state_dict()`, and return the call that puts it in place."""
        check_stamp(saved, _KIND, ["param_groups", "state"])
        groups = unpack_groups(saved, self.entries, _KIND, _OPTIONS)
        if list(map(is_gradual, groups)) != list(map(is_gradual, self.entries)):
            raise ValueError("one of these hooks is from sparsify and one is not; make them alike")
        stored_in = [
            stored
            for stored, entries in zip(saved["param_groups"], self.entries, strict=True)
            for _ in entries["params"]
        ]
        state = {
            p: unpack_buffers(p, saved["state"].get(str(i), {}), stored)
            for i, (p, stored) in enumerate(zip(self.params, stored_in, strict=True))
        }

        def commit() -> None:
            self.state.update(state)
            for entries, loaded in zip(self.entries, groups, strict=True):
                entries.update(loaded, source=entries["source"])

        return commit


def _at(slots: list[Slot], groups: list[Entries]) -> list[Tensor]:
    return [
        groups[source]["params"][position]
        for source, position in slots
        if source < len(groups) and position < len(groups[source]["params"])
    ]
