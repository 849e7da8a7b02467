"""Which tensors a model runs with: its pruned or its dense weights, and on which device."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._model._survey import Entry
from ._originals import Originals
from ._sites import ENTRY, base_of

_SOURCE = "_prox_source"


class _Slot(NamedTuple):
    """A layer's dict of parameters or buffers, a key in it, and the model's own tensor there."""

    home: dict[str, Any]
    key: str
    tensor: Tensor


class Placement:
    """The model, which must be `borrowed`, runs with stand-ins for its parameters. They share the
    values, but not the hooks, the gradients or `requires_grad`."""

    def __init__(
        self,
        model: nn.Module,
        weights: list[Entry],
        originals: Originals,
        visitors: list[nn.Module],
        device: torch.device | None,
    ) -> None:
        """With a `device`, `visitors` are there only while they run, and the rest throughout."""
        self._entries = {id(entry.param): entry for entry in weights}
        self._originals, self._device, self._is_dense = originals, device, False
        self._visitors = {part: _slots_of(part) for part in visitors} if device else {}
        away = {(id(s.home), s.key) for slots in self._visitors.values() for s in slots}
        self._residents = [s for s in _slots_of(model) if (id(s.home), s.key) not in away]
        self._users: dict[int, list[_Slot]] = {}
        for slot in self._residents:
            self._users.setdefault(id(slot.tensor), []).append(slot)
        # Stand-ins by their tensor's id and whether they are dense: for the residents under None,
        # and for the visitors that ran last.
        self._made: dict[nn.Module | None, dict[tuple[int, bool], Tensor]] = {None: {}}
        self._install(self._residents, None)

    def choose(self, dense: bool, instead: dict[int, Tensor]) -> None:
        """`instead` has other values for some changed residents, by their parameter's id."""
        self._is_dense = dense
        changed = [slot for key in self._originals.kept for slot in self._users.get(key, ())]
        self._install([slot for slot in changed if id(slot.tensor) not in instead], None)
        for home, key, x in (slot for slot in changed if id(slot.tensor) in instead):
            home[key] = instead[id(x)]

    def changing(self, p: Tensor) -> None:
        """Call it before a write to one of the model's own parameters."""
        self._originals.keep(p)
        for made in self._made.values():
            made.pop((id(p), False), None)

    @contextlib.contextmanager
    def visit(self, part: nn.Module) -> Iterator[None]:
        slots = self._visitors.get(part, [])
        if slots:
            self._made[part] = self._made.pop(part, {})
            self._install(slots, part)
        try:
            yield
        finally:
            for slot in slots:
                slot.home[slot.key] = slot.tensor

    def evict(self) -> None:
        """Free all visitors but the last two, as a run often finishes one and begins the next."""
        for part in [part for part in self._made if part is not None][:-2]:
            for x in self._made.pop(part).values():
                # The graph of a backward pass holds on to the stand-in itself.
                x.data = x.new_empty(0)

    def saving_weights_by_reference(self) -> Any:
        """Within it, a backward pass fetches the weights of visitors again."""

        def pack(x: Tensor) -> Any:
            if (source := vars(base := base_of(x)).get(_SOURCE)) is None:
                return x.detach()
            return source, x.device, x.shape, x.stride(), x.storage_offset() - base.storage_offset()

        def unpack(saved: Any) -> Tensor:
            if isinstance(saved, Tensor):
                return saved
            source, device, *layout = saved
            return source.to(device, copy=True).as_strided(*layout)

        hooks = torch.autograd.graph.saved_tensors_hooks(pack, unpack)
        return hooks if self._visitors else contextlib.nullcontext()

    def _install(self, slots: list[_Slot], part: nn.Module | None) -> None:
        made = self._made[part]
        for home, key, x in slots:
            is_dense = self._is_dense and id(x) in self._originals.kept
            if (id(x), is_dense) not in made:
                made[id(x), is_dense] = self._stand_in(x, is_dense, part is not None)
            home[key] = made[id(x), is_dense]

    def _stand_in(self, x: Tensor, is_dense: bool, is_visitor: bool) -> Tensor:
        source = self._originals.kept[id(x)][1] if is_dense else x.detach()
        is_param, entry = isinstance(x, nn.Parameter), self._entries.get(id(x))
        # A forward pass may update buffers in place.
        value = source.to(self._device or x.device, copy=is_visitor or not is_param)
        result = nn.Parameter(value, entry is not None) if is_param else value
        vars(result).update(
            {ENTRY: entry} if entry else {}, **{_SOURCE: source} if is_visitor else {}
        )
        return result


def _slots_of(module: nn.Module) -> list[_Slot]:
    layers = [layer for layer in module.modules() if not isinstance(layer, torch.jit.ScriptModule)]
    homes: list[Any] = [home for layer in layers for home in (layer._parameters, layer._buffers)]
    return [_Slot(home, key, x) for home in homes for key, x in home.items() if x is not None]


def usable_device(device: Any) -> torch.device:
    try:
        probe = torch.zeros(1, device=device)
        probe.item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"cannot compute on the device {device!r} ({cause}); choose another"
        ) from None
    return probe.device
