"""Try a change on a model, and see whether its outputs stay the same."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from ._access import Example, borrowed, named_tensors, plain_operations
from ._resize import swap_

_NARROW = (torch.float16, torch.bfloat16)
Item = TypeVar("Item")


@contextlib.contextmanager
def examined(model: nn.Module) -> Iterator[None]:
    """In eval mode, uncompiled, and in at least float32, where rounding cannot hide a fault."""
    with contextlib.ExitStack() as stack:
        for context in (borrowed(model), torch.inference_mode(False), torch.no_grad()):
            stack.enter_context(context)
        stack.enter_context(plain_operations())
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
