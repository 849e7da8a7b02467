"""Try a change on a model, and see whether its outputs stay the same."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from ._access import Example, borrowed, named_tensors, plain_operations, unchanged
from ._resize import swap_

_NARROW = (torch.float16, torch.bfloat16)
Item = TypeVar("Item")


@contextlib.contextmanager
def evaluated(model: nn.Module) -> Iterator[None]:
    """In eval mode, uncompiled, and with no mark left on the model."""
    with unchanged(model), torch.inference_mode(False), torch.no_grad(), plain_operations():
        # A forward pass may update buffers in place.
        swap_(model, {name: x.clone() for name, x in model.eval().named_buffers()})
        yield


@contextlib.contextmanager
def examined(model: nn.Module, example: Example) -> Iterator[None]:
    """`evaluated`, and if the model allows it in float32, where rounding cannot hide a fault."""
    with evaluated(model):
        is_narrow = any(x.dtype in _NARROW for x in named_tensors(model).values())
        with _widened(model) if not is_narrow or _runs_wide(model, example) else borrowed(model):
            yield


@contextlib.contextmanager
def training_branches(model: nn.Module) -> Iterator[None]:
    """Modules with children take their training paths, while dropout and norm layers stay off."""
    with borrowed(model):
        for layer in (layer for layer in model.modules() if any(layer.children())):
            layer.training = True
        yield


def _runs_wide(model: nn.Module, example: Example) -> bool:
    """Some kernels, such as FlashAttention, take only 16 bits."""
    try:
        with _widened(model):
            example.observe(model)
    except (RuntimeError, TypeError, ValueError, AssertionError):
        return False
    return True


@contextlib.contextmanager
def _widened(model: nn.Module) -> Iterator[None]:
    with borrowed(model), _WithoutNarrowing():
        tensors = named_tensors(model).items()
        swap_(model, {name: x.float() for name, x in tensors if x.dtype in _NARROW})
        yield


class _WithoutNarrowing(TorchDispatchMode):
    """Every cast to a 16-bit float, autocast's included, gives float32."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_copy = func is torch.ops.aten._to_copy.default
        if (kwargs.get("dtype") or (is_copy and args[0].dtype)) in _NARROW:
            kwargs = {**kwargs, "dtype": torch.float32}
        return func(*args, **kwargs)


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
