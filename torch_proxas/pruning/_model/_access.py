"""How to call, unwrap and name a user's model, without leaving a mark on it."""

import contextlib
import copy
import inspect
import itertools
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_map_only

from ..._core._refusals import refuse_flat_shards
from ..._core._tensors import has_values, is_sharded

_FORMS = "a tensor, a tuple of all the arguments of forward, or a mapping of its keywords"
# The names under which activation checkpointing, torch.compile, FSDP1 and PEFT hold a layer.
_WRAPPERS = {"_checkpoint_wrapped_module", "_orig_mod", "_fsdp_wrapped_module", "base_layer"}
# Hooks count too: a model may add some on first use, and note in an attribute that it has.
_HOLDINGS = (
    "_parameters",
    "_buffers",
    "_modules",
    "_forward_pre_hooks",
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks",
    "_forward_hooks_with_kwargs",
    "_forward_hooks_always_called",
)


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

    def varied(self) -> "Example":
        """Inputs of the same form, which the model has not just seen."""

        def other(x: Tensor) -> Tensor:
            is_tokens = x.ndim == 2 and x.dtype == torch.int64 and x.numel() and x.max() > 1
            return 0.75 * x if x.is_floating_point() else x.roll(1, 1) if is_tokens else x

        result = copy.copy(self)
        result._args, result._kwargs = tree_map_only(Tensor, other, (self._args, self._kwargs))
        return result

    def observe(self, model: nn.Module) -> tuple[Any, list[Tensor]]:
        """The result, and the tensors to compare. If the result is only labels, those include
        the last layer's outputs, which show a change that an argmax hides."""
        last: list[Tensor] = []

        def note(layer: nn.Module, args: Any, output: Any) -> None:
            last[:] = [output.clone()] if isinstance(output, Tensor) else []

        with unchanged(model), contextlib.ExitStack() as hooks:
            for layer in model.modules():
                if isinstance(layer, nn.Linear) or getattr(layer, "groups", None) == 1:
                    hooks.enter_context(layer.register_forward_hook(note))
            result = self.run(model)
        outputs = outputs_of(result)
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


def restorer(model: nn.Module) -> Callable[[], None]:
    """A call that gives each layer the attributes, tensors, children and hooks that it has now."""
    homes: list[Any] = [
        home
        for layer in model.modules()
        if not isinstance(layer, torch.jit.ScriptModule)
        for home in (vars(layer), *(vars(layer)[name] for name in _HOLDINGS))
    ]
    contents = [dict(home) for home in homes]
    kinds = [(m, type(m)) for m in model.modules() if isinstance(m, nn.MultiheadAttention)]

    def restore() -> None:
        for layer, kind in kinds:
            layer.__class__ = kind
        for home, content in zip(homes, contents, strict=True):
            home.clear()
            home.update(content)

    return restore


@contextlib.contextmanager
def borrowed(model: nn.Module) -> Iterator[None]:
    """Afterwards each layer has the attributes, tensors, children and hooks that it had before."""
    restore = restorer(model)
    try:
        yield
    finally:
        restore()


@contextlib.contextmanager
def unchanged(model: nn.Module) -> Iterator[None]:
    """`borrowed`, and buffers and generators get their state back too."""
    owned = (x for layer in model.modules() for x in vars(layer).values())
    generators = [(x, x.get_state()) for x in owned if isinstance(x, torch.Generator)]
    # A trace must not take these copies for the model's own work.
    with _disable_current_modes():
        buffers = [(x, x._version, x.clone()) for x in model.buffers() if not x.is_inference()]
    try:
        with borrowed(model):
            yield
    finally:
        for generator, state in generators:
            generator.set_state(state)
        with _disable_current_modes(), torch.no_grad():
            for x, version, values in buffers:
                if x._version != version and x.shape == values.shape:
                    x.copy_(values)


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


def outputs_of(result: Any) -> list[Tensor]:
    """Without Transformers' attention maps and cache of keys, which have one entry per head."""
    per_head = ("attentions", "cross_attentions", "past_key_values")
    return tensors_in(result, skip=lambda key, x: key in per_head or hasattr(x, "get_seq_length"))


def named_tensors(model: nn.Module, *, every_name: bool = False) -> dict[str, Tensor]:
    options = {"remove_duplicate": not every_name}
    return dict(itertools.chain(model.named_parameters(**options), model.named_buffers(**options)))  # type: ignore[arg-type]


def plain_names(model: nn.Module, names: Iterable[str]) -> dict[str, str]:
    """For each name in a model, what it would be without the wrappers inside the model."""
    plain = {name: plain_name(name, is_adapted=is_adapted(model)) for name in names}
    counts = Counter(plain.values())
    return {name: own if counts[own] == 1 else name for name, own in plain.items()}


def plain_name(name: str, *, is_adapted: bool) -> str:
    parts = [part for part in name.split(".") if part not in _WRAPPERS]
    return ".".join(parts[2:] if is_adapted and parts[:2] == ["base_model", "model"] else parts)


def is_adapted(model: nn.Module) -> bool:
    """Whether PEFT has wrapped the whole of it."""
    return hasattr(type(model), "get_base_model")


def memory_of(x: Tensor) -> int:
    """Equal for a tensor and its views."""
    return x.untyped_storage()._cdata if x.layout == torch.strided else 0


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
