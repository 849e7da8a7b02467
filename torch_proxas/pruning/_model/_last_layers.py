"""Run a model, and see which layers make its outputs."""

import contextlib
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ._access import Example, memory_of, outputs_of, whole_model
from ._survey import Entry
from ._trials import evaluated, training_branches

Layers = frozenset[nn.Module]


class Flow(NamedTuple):
    ran: set[nn.Module]
    # The layers whose results reach the outputs, and no other matrix weight.
    last: set[nn.Module]


def flow_through(model: nn.Module, matrices: list[Entry], example_inputs: Any) -> Flow | None:
    """None if the model cannot run here, as when it is sharded or needs further arguments."""
    try:
        example = Example(whole_model(model, "a trace"), example_inputs)
        with evaluated(model), _Trace(model, matrices) as trace:
            outputs = outputs_of(example.run(model))
            if {entry.layer for entry in matrices} - trace.ran:
                # An auxiliary head runs only in training, which may want labels.
                with contextlib.suppress(Exception), training_branches(model):
                    outputs += outputs_of(example.run(model))
    except Exception:  # A model raises what it likes.
        return None
    return Flow(trace.ran, set(trace.gathered(trace.makers, outputs)) - trace.read)


class _Trace(TorchDispatchMode):
    def __init__(self, model: nn.Module, matrices: list[Entry]) -> None:
        super().__init__()
        # By a tensor's memory: the layers whose weight it is or comes from, and the last layers
        # that went into it.
        self._owners: dict[int, Layers] = {memory_of(p): frozenset() for p in model.parameters()}
        self._owners.update({memory_of(e.param): frozenset([e.layer]) for e in matrices})
        self.makers: dict[int, Layers] = {}
        self.ran, self.read = set[nn.Module](), set[nn.Module]()

    def gathered(self, table: dict[int, Layers], tensors: list[Tensor]) -> Layers:
        return frozenset[nn.Module]().union(*(table.get(memory_of(x), ()) for x in tensors))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        inputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        result = func(*args, **(kwargs or {}))
        owners, makers = self.gathered(self._owners, inputs), self.gathered(self.makers, inputs)
        is_weight = bool(inputs) and all(memory_of(x) in self._owners for x in inputs)
        if owners and not is_weight:
            self.ran |= owners
            self.read |= makers - owners
        for key in (memory_of(x) for x in tree_leaves(result) if isinstance(x, Tensor)):
            if is_weight:
                self._owners[key] = owners
            else:
                self._owners.pop(key, None)
            self.makers[key] = frozenset() if is_weight else owners or makers
        return result
