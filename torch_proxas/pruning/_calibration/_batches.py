"""Read the calibration examples, and bring them into batches of a bounded size without padding."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from ..._core._batches import length_of
from .._model._access import tensors_in

# A batch holds at most this many tokens, or this many numbers of another input, unless a single
# example is larger. That bounds the logits and the activations that the gradients need.
_TOKENS, _NUMBERS = 1 << 9, 1 << 17
_HELD_OUT = 8


def read_batches(batches: Any, limit: int, inputs_of: Callable[[Any], Any]) -> list[Any]:
    """Copies of the inputs of the first `limit` examples. It reads no batch beyond those."""
    if isinstance(batches, Tensor | Mapping):
        batches = [batches]
    is_unbatched = isinstance(batches, Dataset) and not isinstance(batches, IterableDataset)
    if is_unbatched or isinstance(batches, str) or not isinstance(batches, Iterable):
        raise TypeError(
            f"batches must be an iterable of batches, got {type(batches).__name__}; pass a "
            "DataLoader, or a list of tensors, tuples or mappings"
        )
    found = []
    for number, given in enumerate(batches):
        batch = inputs_of(given)
        if (length := length_of(batch)) == 0:
            continue
        batch = batch if length is None or length <= limit else rows_of(batch, slice(limit))
        if any(x.is_floating_point() and x.isnan().any() for x in tensors_in(batch)):
            raise ValueError(f"batch {number} holds NaN; remove or fill those values")
        found.append(mapped(batch, lambda x: x.detach().to("cpu", copy=True)))
        if (limit := limit - size_of(batch)) <= 0:
            break
    if not found:
        raise ValueError(
            "prune got no examples; pass a loader or a list of batches, not an iterator that is "
            "used up"
        )
    return found


def size_of(batch: Any) -> int:
    """The number of examples. If the parts of a batch disagree, its first tensor decides."""
    firsts = [len(x) for x in reversed(tensors_in(batch)) if x.ndim]
    return length_of(batch) or next(iter(firsts), 1)


def mapped(batch: Any, function: Callable[[Any], Any], *, lists_too: bool = False) -> Any:
    """The same containers around new tensors. `lists_too` also passes lists of plain values."""
    if isinstance(batch, Tensor):
        return function(batch)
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
    training, held_out, seen = [], [], _HELD_OUT - 2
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
            "steps > 0 needs at least two examples, to hold one out; give more, or steps=0"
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


def without_padding(batches: list[Any]) -> list[Any]:
    """Examples with a mask are cut to their own length, and regrouped by it."""
    others, alike = [], defaultdict(list)
    for batch in batches:
        masks = _masks_in(batch)
        if not masks:
            others.append(batch)
        for row in range(length_of(batch) or 0) if masks else ():
            example = {key: _cut(key, x, row, masks) for key, x in batch.items()}
            if all(example[key].numel() for key in masks):
                form = tuple((key, x.shape, x.dtype) for key, x in example.items())
                alike[form, type(batch)].append(example)
    return others + [
        kind({key: torch.stack([example[key] for example in group]) for key in group[0]})
        for (_, kind), group in alike.items()
    ]


def _masks_in(batch: Any) -> dict[str, Tensor]:
    """By their keys, the masks of a mapping of tensors, with True at the positions that count."""
    if not isinstance(batch, Mapping) or length_of(batch) is None:
        return {}
    if not all(isinstance(x, Tensor) and x.ndim for x in batch.values()):
        return {}
    masks = {}
    for key, x in batch.items():
        has_sequence = any(y is not x and y.shape[:2] == x.shape for y in batch.values())
        if x.ndim == 2 and has_sequence and str(key).endswith(("attention_mask", "padding_mask")):
            # Transformers marks the real positions, and torch marks the padding.
            masks[key] = x != 0 if key.endswith("attention_mask") else x == 0
    return masks


def _cut(key: str, x: Tensor, row: int, masks: dict[str, Tensor]) -> Tensor:
    def is_decoders(name: str) -> bool:
        return name.startswith(("decoder_", "tgt", "labels"))

    for name, mask in masks.items():
        if x.shape[:2] == mask.shape and is_decoders(name) == is_decoders(key):
            return x[row][mask[row]]
    return x[row]
