"""How to call, unwrap, name and copy a user's model, without leaving a mark on it."""

import contextlib
import copy
import inspect
import itertools
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_map_only

from ..._core._refusals import refuse_flat_shards
from ..._core._tensors import has_values, is_sharded

_FORMS = "a tensor, a tuple of all the arguments of forward, or a mapping of its keywords"


class GivenCall(NamedTuple):
    """Example inputs in the form of a function that runs the model on them."""

    run: Callable[[], Any]


class Example:
    """A tensor, a tuple of arguments, a mapping of keywords, or a `GivenCall`."""

    def __init__(self, model: nn.Module, inputs: Any) -> None:
        if inputs is None:
            raise TypeError(f"example_inputs must be {_FORMS}")
        self._call = inputs if isinstance(inputs, GivenCall) else None
        self._args, self._kwargs = inputs if isinstance(inputs, tuple) else (inputs,), {}
        if isinstance(inputs, Mapping) and not takes_one_mapping(model, inputs):
            self._args, self._kwargs = (), dict(inputs)

    def run(self, model: nn.Module) -> Any:
        """On copies, as a model may write to its inputs; and on the same random numbers."""
        gpus = {x.device.index for x in model.parameters() if x.is_cuda}
        with torch.random.fork_rng(gpus):
            if self._call is not None:
                return self._call.run()
            args, kwargs = tree_map_only(Tensor, _nonzero_copy, (self._args, self._kwargs))
            try:
                return model(*args, **kwargs)
            except Exception as error:
                error.add_note(f"This came from running the model on example_inputs: {_FORMS}.")
                raise

    def observe(self, model: nn.Module) -> tuple[Any, list[Tensor]]:
        """The result, and the tensors to compare. If the result is only labels, those include
        the last layer's outputs, which show a change that an argmax hides."""
        last: list[Tensor] = []

        def note(layer: nn.Module, args: Any, output: Any) -> None:
            last[:] = [output.clone()] if isinstance(output, Tensor) else []

        with contextlib.ExitStack() as hooks:
            for layer in model.modules():
                if isinstance(layer, nn.Linear) or getattr(layer, "groups", None) == 1:
                    hooks.enter_context(layer.register_forward_hook(note))
            result = self.run(model)
        outputs = _outputs_of(result)
        return result, outputs if any(x.is_floating_point() for x in outputs) else outputs + last


def _nonzero_copy(x: Tensor) -> Tensor:
    """An input of zeros would hide most faults, so it becomes noise."""
    result = x.to(x.dtype, copy=True)
    is_blank = x.is_floating_point() and x.layout == torch.strided and not x.any()
    return result.uniform_() if is_blank else result


def takes_one_mapping(model: nn.Module, inputs: Mapping[Any, Any]) -> bool:
    """Whether `forward` cannot take these as keywords, but can take them as one argument."""

    def binds(*args: Any, **kwargs: Any) -> bool:
        with contextlib.suppress(TypeError):
            return inspect.signature(model.forward).bind(*args, **kwargs) is not None
        return False

    are_keywords = all(isinstance(key, str) for key in inputs) and binds(**inputs)
    return not are_keywords and binds(inputs)


def inside_wrappers(model: Any) -> nn.Module:
    """So that names are the same with and without DDP or torch.compile."""
    while True:
        if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
            model = model.module
        elif "_orig_mod" in model._modules:
            model = model._orig_mod
        else:
            return model


def given_model(model: Any, caller: str) -> nn.Module:
    """The first argument of a public call, inside its wrappers."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"{caller} needs the model itself first, got {type(model).__name__}")
    refuse_flat_shards(model.parameters(), caller)
    return inside_wrappers(model)


def whole_model(model: Any, caller: str) -> nn.Module:
    """The model inside its wrappers, if all its values are at hand."""
    inner = given_model(model, caller)
    for name, x in named_tensors(model).items():
        if is_lazy(x):
            raise ValueError(f"{name} is lazy and has no shape yet; run one forward pass first")
        if is_sharded(x):
            raise ValueError(f"{name} is sharded; {caller} needs a model that is not")
        if not has_values(x):
            raise ValueError(f"{name} has no values; {caller} needs a model on a real device")
    return inner


def copied(model: nn.Module) -> nn.Module:
    """A deep copy. deepcopy alone refuses the results that a layer has kept from a forward pass."""
    kept = (x for layer in model.modules() for x in vars(layer).values() if isinstance(x, Tensor))
    return copy.deepcopy(model, {id(x): x.detach().clone() for x in kept if not x.is_leaf})


@contextlib.contextmanager
def borrowed(model: nn.Module) -> Iterator[None]:
    """Afterwards each layer has the attributes, tensors and children that it had before."""
    homes: list[Any] = [
        home
        for layer in model.modules()
        if not isinstance(layer, torch.jit.ScriptModule)
        for home in (vars(layer), layer._parameters, layer._buffers, layer._modules)
    ]
    contents = [dict(home) for home in homes]
    try:
        yield
    finally:
        for home, content in zip(homes, contents, strict=True):
            home.clear()
            home.update(content)


def tensors_in(value: Any, *, skip: Callable[[Any, Any], bool] = lambda *_: False) -> list[Tensor]:
    """All tensors in containers, dataclasses, distributions and other objects."""
    found, seen, pending = [], set(), [value]
    while pending:
        item = pending.pop()
        if isinstance(item, Tensor):
            found.append(item)
        elif id(item) not in seen and not callable(item) and not inspect.ismodule(item):
            seen.add(id(item))
            pending += [part for key, part in _parts(item) if not skip(key, part)]
    return found


def _parts(item: Any) -> list[tuple[Any, Any]]:
    if isinstance(item, Mapping):
        return list(item.items())
    if isinstance(item, tuple | list):
        return list(enumerate(item))
    slots = [(name, getattr(item, name, None)) for name in getattr(item, "__slots__", ())]
    return [*getattr(item, "__dict__", {}).items(), *slots]


def _outputs_of(result: Any) -> list[Tensor]:
    """Without Transformers' attention maps and cache of keys, which have one entry per head."""
    per_head = ("attentions", "cross_attentions", "past_key_values")
    return tensors_in(result, skip=lambda key, x: key in per_head or hasattr(x, "get_seq_length"))


def named_tensors(model: nn.Module, *, every_name: bool = False) -> dict[str, Tensor]:
    options = {"remove_duplicate": not every_name}
    return dict(itertools.chain(model.named_parameters(**options), model.named_buffers(**options)))  # type: ignore[arg-type]


def layer_of(model: nn.Module, name: str) -> tuple[Any, str]:
    """The layer that holds the tensor of this name, and the layer's own name for it."""
    path, _, own = name.rpartition(".")
    return model.get_submodule(path), own


def folded(names: list[str]) -> list[str]:
    """Long lists stay readable: names that differ only in their block's number share a line."""
    if len(names) <= 24:
        return names
    patterns = [re.sub(r"(?<=\.)\d+(?=\.)", "*", name) for name in names]
    counts, first = Counter(patterns), dict(zip(reversed(patterns), reversed(names), strict=True))
    return [first[key] if count == 1 else f"{key} ({count})" for key, count in counts.items()]


@contextlib.contextmanager
def plain_operations() -> Iterator[None]:
    """Without compiled graphs or fused transformer layers, which would hide what a model does."""
    with contextlib.ExitStack() as stack:
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        switch = torch.backends.mha.set_fastpath_enabled
        stack.callback(switch, torch.backends.mha.get_fastpath_enabled())
        switch(False)
        yield
