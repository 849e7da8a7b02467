"""Run a model on example inputs without leaving a mark on it, and compare what it returns."""

import contextlib
import copy
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from .._tensors import has_values, is_sharded
from ._resize import named_tensors, swap_

_NARROW = (torch.float16, torch.bfloat16)
_FORMS = "a tensor, a tuple of all the arguments of forward, or a mapping of its keywords"
Item = TypeVar("Item")


class Example:
    """A tensor, a tuple of arguments, or a mapping of keywords."""

    def __init__(self, model: nn.Module, inputs: Any) -> None:
        if inputs is None:
            raise TypeError(f"example_inputs must be {_FORMS}")
        self._args, self._kwargs = inputs if isinstance(inputs, tuple) else (inputs,), {}
        if isinstance(inputs, Mapping) and not _takes_one_mapping(model, inputs):
            self._args, self._kwargs = (), dict(inputs)

    def run(self, model: nn.Module) -> Any:
        """On copies, as a model may write to its inputs; and on the same random numbers."""
        gpus = {x.device.index for x in model.parameters() if x.is_cuda}
        with torch.random.fork_rng(gpus):
            args, kwargs = tree_map_only(Tensor, _telling_copy, (self._args, self._kwargs))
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


def _telling_copy(x: Tensor) -> Tensor:
    """An input of zeros would hide most faults, so it becomes noise."""
    result = x.to(x.dtype, copy=True)
    is_blank = x.is_floating_point() and x.layout == torch.strided and not x.any()
    return result.uniform_() if is_blank else result


def _takes_one_mapping(model: nn.Module, inputs: Mapping[Any, Any]) -> bool:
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


def whole_model(model: Any, caller: str) -> nn.Module:
    """The model inside its wrappers, if all its values are at hand."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"{caller} needs the model itself first, got {type(model).__name__}")
    for name, x in named_tensors(model).items():
        if is_lazy(x):
            raise ValueError(f"{name} is lazy and has no shape yet; run one forward pass first")
        if is_sharded(x):
            raise ValueError(f"{name} is sharded; {caller} needs a model that is not")
        if not has_values(x):
            raise ValueError(f"{name} has no values; {caller} needs a model on a real device")
    return inside_wrappers(model)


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


@contextlib.contextmanager
def examined(model: nn.Module) -> Iterator[None]:
    """In eval mode, uncompiled, and in at least float32, where rounding cannot hide a fault."""
    with contextlib.ExitStack() as stack:
        for context in (borrowed(model), torch.inference_mode(False), torch.no_grad()):
            stack.enter_context(context)
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        stack.enter_context(_WithoutNarrowing())
        tensors = named_tensors(model.eval()).items()
        # A forward pass may update buffers in place.
        own = {n: x for n, x in tensors if x.dtype in _NARROW or not isinstance(x, nn.Parameter)}
        swap_(model, {name: x.to(x.dtype, copy=True) for name, x in own.items()})
        yield


class _WithoutNarrowing(TorchDispatchMode):
    """Every cast to a 16-bit float, autocast's included, gives float32."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_copy = func is torch.ops.aten._to_copy.default
        if (kwargs.get("dtype") or (is_copy and args[0].dtype)) in _NARROW:
            kwargs = {**kwargs, "dtype": torch.float32}
        return func(*args, **kwargs)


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


def agree(outputs: list[Tensor], expected: list[Tensor]) -> bool:
    if [x.shape for x in outputs] != [x.shape for x in expected]:
        return False
    for output, wanted in zip(outputs, expected, strict=True):
        # The scale comes from the entries that differ: masked logits may be huge, but are equal.
        differs = (output != wanted) & ~(output.isnan() & wanted.isnan())
        if not differs.any():
            continue
        if not wanted.is_floating_point():
            return False
        output, wanted = output[differs].to(wanted.dtype), wanted[differs]
        # GPUs multiply float32 with 10 bits of mantissa, by default in convolutions.
        least = 0 if wanted.is_cpu else 2.0**-15
        tolerance = max(torch.finfo(wanted.dtype).eps, least) ** 0.5
        limit = tolerance * (wanted.abs() + wanted.abs().median())
        if not (wanted.isfinite() & ((output - wanted).abs() <= limit)).all():
            return False
    return True


def gives(model: nn.Module, example: Example, expected: list[Tensor]) -> bool:
    try:
        return agree(example.observe(model)[1], expected)
    except (RuntimeError, ValueError, AssertionError, IndexError) as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        return False


def passing(items: Sequence[Item], works: Callable[[list[Item]], bool]) -> list[Item]:
    """The changes that work together: all after one trial, or else as found by halving."""
    kept: list[Item] = []
    pending = [list(items)] if items else []
    while pending:
        part = pending.pop()
        if works(kept + part):
            kept += part
        elif len(part) > 1:
            pending += [part[len(part) // 2 :], part[: len(part) // 2]]
    return kept
