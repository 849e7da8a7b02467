"""Run a model's own forward pass, while an observer sees its products and the calls of its parts.

A part is a block, or a layer outside the blocks. Nothing here calls one itself, so its arguments
can be whatever the model likes.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from .._model._access import plain_operations, unchanged
from .._model._survey import Entry
from ._calls import Caller, Output
from ._originals import Originals
from ._placement import Placement
from ._sites import Use, uses_in

_CONTAINERS = nn.Sequential | nn.ModuleList | nn.ModuleDict
# A module with more weights than this, experts aside, is divided into smaller parts.
_MOST_WEIGHTS = 16


class Finished(BaseException):
    """Ends a forward pass early. A model that catches its own errors does not catch this."""


class Observer:
    def operation(self, operation: Any, args: Any, uses: list[Use], run: Callable[[], Any]) -> Any:
        return run()

    def part(self, name: str, arguments: Any, run: Callable[[], Any]) -> Any:
        return run()


class Runner(TorchDispatchMode):
    """Use it within `calibrating(model)`."""

    def __init__(
        self,
        model: nn.Module,
        call: Caller,
        weights: list[Entry],
        originals: Originals,
        device: torch.device | None,
        *,
        visits: bool,
    ) -> None:
        """If it `visits`, blocks are on the `device` only while they run."""
        super().__init__()
        self.model, self._call, self._depth = model, call, 0
        self._observer: Observer | None = None
        parts = dict(_parts_of(model, "", is_listed=False))
        # Code elsewhere may read the weight of an embedding or a head, so only blocks travel.
        visitors = [part for part, (_, is_listed) in parts.items() if is_listed and visits]
        self.placement = Placement(model, weights, originals, visitors, device)
        self.device, self.visits = call.device, visits and device is not None
        self.knows_inputs = call.is_default
        for part, (name, _) in parts.items():
            vars(part)["forward"] = self._wrapped(part, name, part.forward)

    def run(
        self,
        batch: Any,
        seed: int,
        observer: Observer | None,
        *,
        dense: bool,
        instead: dict[int, Tensor] | None = None,
    ) -> list[Output]:
        """The seed serves models that draw random numbers even in eval mode."""
        self.placement.choose(dense, instead or {})
        self._observer = observer
        self.seed_(seed)
        with contextlib.nullcontext() if observer is None else self:
            return self._call(batch)

    def seed_(self, seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.default_generators[self.device.index].manual_seed(seed)

    def dense_outputs(self, batch: Any) -> list[Tensor]:
        return [output.values for output in self.run(batch, 0, None, dense=True)]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        assert self._observer is not None
        run = functools.partial(func, *args, **(kwargs or {}))
        args = (*args, *(kwargs or {}).values())
        return self._observer.operation(func, args, uses_in(func, args), run)

    def _wrapped(self, part: nn.Module, name: str, forward: Any) -> Callable[..., Any]:
        @functools.wraps(forward)
        def call(*args: Any, **kwargs: Any) -> Any:
            def run() -> Any:
                self._depth += 1
                try:
                    with self.placement.visit(part):
                        return forward(*args, **kwargs)
                finally:
                    self._depth -= 1

            if self._depth:
                return run()
            self.placement.evict()
            return (
                run() if self._observer is None else self._observer.part(name, (args, kwargs), run)
            )

        return call


def _parts_of(
    module: nn.Module, path: str, *, is_listed: bool
) -> Iterator[tuple[nn.Module, tuple[str, bool]]]:
    """Each part with its name, and whether a list or a sequence holds it."""
    is_listed = is_listed or isinstance(module, _CONTAINERS)
    for key, child in module.named_children():
        count = sum(p.ndim > 1 and "expert" not in name for name, p in child.named_parameters())
        if isinstance(child, _CONTAINERS) or (count > _MOST_WEIGHTS and any(child.children())):
            yield from _parts_of(child, f"{path}{key}.", is_listed=isinstance(module, _CONTAINERS))
        elif not isinstance(child, torch.jit.ScriptModule):
            yield child, (path + key, is_listed)


@contextlib.contextmanager
def calibrating(model: nn.Module) -> Iterator[None]:
    """In eval mode, on plain operations, with no cache of keys, and with no trace left behind."""
    with contextlib.ExitStack() as stack:
        gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        for context in (unchanged(model), torch.random.fork_rng(gpus), plain_operations()):
            stack.enter_context(context)
        for kind in {"cpu", *(p.device.type for p in model.parameters()), *["cuda"] * bool(gpus)}:
            if torch.amp.is_autocast_available(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        model.eval()
        configs = [vars(layer).get("config") for layer in model.modules()]
        switches = [(config, "use_cache") for config in configs if getattr(config, "use_cache", 0)]
        if any(isinstance(layer, nn.RNNBase) for layer in model.modules()):
            # Their kernels for a whole recurrent layer would hide its products.
            switches += [(torch.backends.mkldnn, "enabled"), (torch.backends.cudnn, "enabled")]
        for owner, name in switches:
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, False)
        yield
