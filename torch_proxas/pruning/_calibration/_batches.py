"""Count, cut and map batches of any form."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from ..._core._batches import length_of
from .._model._access import tensors_in

# A batch holds at most this many tokens, or this many numbers of another input, unless a single
# example is larger. That bounds the logits and the activations that the gradients need.
_TOKENS, _NUMBERS = 1 << 9, 1 << 17
_HELD_OUT = 8


@dataclass
class Whole:
    """A batch whose first dimension does not count separate examples, as in a graph or in
    sequences that have time first. It is never cut, and counts as one example."""

    batch: Any


def size_of(batch: Any) -> int:
    """The number of examples. If the parts of a batch disagree, its first tensor decides."""
    if isinstance(batch, Whole):
        return 1
    for part in batch if isinstance(batch, list | tuple) else ():
        if isinstance(part, PackedSequence):
            return int(part.batch_sizes[0])
    firsts = [len(x) for x in reversed(tensors_in(batch)) if x.ndim]
    return length_of(batch) or next(iter(firsts), 1)


def mapped(batch: Any, function: Callable[[Any], Any], *, lists_too: bool = False) -> Any:
    """The same containers around new tensors. `lists_too` also passes lists of plain values."""
    if isinstance(batch, Tensor):
        return function(batch)
    if isinstance(batch, Whole):
        return Whole(mapped(batch.batch, function))
    if isinstance(batch, PackedSequence):
        # Its batch sizes must stay on the CPU.
        data, order = mapped((batch.data, batch.sorted_indices), function)
        return PackedSequence(data, batch.batch_sizes, order)
    if isinstance(batch, Mapping):
        parts = {key: mapped(x, function, lists_too=lists_too) for key, x in batch.items()}
        return parts if isinstance(batch, defaultdict) else type(batch)(parts)  # type: ignore[call-arg]
    if not isinstance(batch, list | tuple):
        return function(batch) if lists_too and hasattr(batch, "shape") else batch
    if all(isinstance(part, str | bytes | int | float) for part in batch):
        return function(batch) if lists_too and batch else batch
    items = [mapped(part, function, lists_too=lists_too) for part in batch]
    return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)


def rows_of(batch: Any, rows: slice) -> Any:
    return mapped(batch, lambda x: x[rows] if getattr(x, "ndim", 1) else x, lists_too=True)


def split(batch: Any, most: int) -> list[Any]:
    """Into parts of at most this many examples, if its first dimension counts them."""
    if (length := length_of(batch)) is None or length <= most:
        return [batch]
    return [rows_of(batch, slice(start, start + most)) for start in range(0, length, most)]


def held_apart(batches: list[Any]) -> tuple[list[Any], list[Any]]:
    """The examples to prune from, and one in eight that neither stage will see."""
    training, held_out, seen = list[Any](), list[Any](), _HELD_OUT - 2
    for batch in batches:
        length = length_of(batch) or 1
        count, seen = (seen % _HELD_OUT + length) // _HELD_OUT, seen + length
        if count in (0, length):
            (held_out if count else training).append(batch)
        else:
            training.append(rows_of(batch, slice(-count)))
            held_out.append(rows_of(batch, slice(-count, None)))
    if not held_out:
        raise ValueError(
            "steps > 0 needs at least two examples, to hold one out; give more batches, or steps=0"
        )
    return training, held_out


def tokens_of(batch: Any) -> int:
    """The length of an example's longest sequence of integers, or 1."""
    sequences = [x for x in tensors_in(batch) if x.ndim == 2 and not x.is_floating_point()]
    return max([x.shape[1] for x in sequences] + [1])


def numbers_in(batch: Any) -> int:
    """For each example."""
    return max(sum(x.numel() for x in tensors_in(batch)) // size_of(batch), 1)


def bounded(batches: list[Any]) -> list[Any]:
    parts = []
    for batch in batches:
        most = min(_TOKENS // tokens_of(batch), _NUMBERS // numbers_in(batch))
        parts += split(batch, max(most, 1))
    return parts
