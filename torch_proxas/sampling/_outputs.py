"""Compare what a collate returned, whatever containers it chose."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

_OPAQUE = object()


def plain(value: Any) -> Any:
    """The value as nested lists of tensors and strings, with a mark for anything unreadable."""
    if isinstance(value, PackedSequence):
        # It is stored sorted, but unpacks in the order in which it was given.
        value = pad_packed_sequence(value, batch_first=True)
    if isinstance(value, np.ndarray | np.generic):
        value = (
            torch.tensor(value.copy(), device="cpu")
            if value.dtype.kind in "bif"
            else value.tolist()
        )
    if isinstance(value, Tensor):
        return value.detach().cpu() if value.layout == torch.strided else _OPAQUE
    if isinstance(value, Mapping):
        value = list(value.items())
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, float):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    return value if isinstance(value, str | bytes | numbers.Integral | None) else _OPAQUE


def alike(a: Any, b: Any, *, surely: bool = False) -> bool:
    """Whether plain values show no difference beyond rounding; with `surely`, provably none."""
    if a is _OPAQUE or b is _OPAQUE:
        return not surely
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(
            alike(x, y, surely=surely) for x, y in zip(a, b, strict=True)
        )
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        if a.shape != b.shape or a.dtype != b.dtype:
            return False
        # Statistics of the whole batch round differently when its rows change places.
        rounds = a.is_floating_point() and not surely
        margin = max(1e-4, torch.finfo(a.dtype).eps) if rounds else 0
        return torch.allclose(a, b, rtol=margin, atol=margin, equal_nan=True)
    return type(a) is type(b) and a == b


def first_rows_alike(a: Any, b: Any, count: int, size: int, larger: list[Any]) -> bool:
    """Whether two batches of `size` examples agree in their first `count` rows.

    Rows lie along the dimensions that grow to `size + 2` in each of the `larger` batches. A part
    with no such dimension, such as concatenated sequences, is passed over.
    """
    parts = [a, b, *larger]
    grown = [size, size] + [size + 2] * len(larger)
    if all(isinstance(part, list) for part in parts):
        lengths = [len(part) for part in parts]
        if lengths == grown:
            return alike(a[:count], b[:count])
        return len(set(lengths)) > 1 or all(
            first_rows_alike(x, y, count, size, rest) for x, y, *rest in zip(*parts, strict=True)
        )
    if not all(isinstance(part, Tensor) and part.ndim == a.ndim for part in parts):
        return True
    dims = [dim for dim in range(a.ndim) if [part.shape[dim] for part in parts] == grown]
    for dim in dims:
        a, b = a.narrow(dim, 0, count), b.narrow(dim, 0, count)
    return not dims or a.shape != b.shape or alike(a, b)
