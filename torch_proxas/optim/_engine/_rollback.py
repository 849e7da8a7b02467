"""Snapshots of what a step may disturb."""

import contextlib
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from ..._core._checks import Entries
from ..._core._tensors import clone_all, copy_all_, local
from ._buffers import State


class ForwardEffects:
    """What a forward pass changes besides gradients: random generators and module buffers."""

    def __init__(self, params: Iterable[Tensor], module: nn.Module | None) -> None:
        self._cpu = torch.get_rng_state()
        self._devices = []
        for device in {p.device for p in params if not (p.is_cpu or p.is_meta)}:
            backend = torch.get_device_module(device.type)
            # Fake tensors name a device that was never started, and has no generator.
            if backend.is_available() or getattr(backend, "is_initialized", bool)():
                self._devices.append((backend, device, backend.get_rng_state(device)))
        # Bindings too: a module may replace a buffer instead of writing to it.
        owners = () if module is None else module.modules()
        self._bindings = [(owner, dict(owner._buffers)) for owner in owners if owner._buffers]
        self._buffers = [
            local(x) for _, named in self._bindings for x in named.values() if x is not None
        ]
        self._values = clone_all(self._buffers)

    @torch.no_grad()
    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        for backend, device, state in self._devices:
            backend.set_rng_state(state, device)
        for owner, named in self._bindings:
            owner._buffers.update(named)
        for x, value in zip(self._buffers, self._values, strict=True):
            if x.shape != value.shape:
                x.resize_(value.shape)  # Quantization observers size themselves on first use.
        copy_all_(self._buffers, self._values)


@contextlib.contextmanager
def undone_on_error(groups: list[Entries], state: State) -> Iterator[None]:
    """Put weights, buffers and counters back if the block fails. Costs a copy of them all."""
    params = [p for group in groups for p in group["params"]]
    entries = {p: dict(state[p]) for p in params}
    tensors = [local(x) for p in params for x in (p, *entries[p].values())]
    values, options = clone_all(tensors), [dict(group) for group in groups]
    try:
        yield
    except BaseException:
        copy_all_(tensors, values)
        state.update(entries)
        for group, saved in zip(groups, options, strict=True):
            group.update(saved)
        raise
