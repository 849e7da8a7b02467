"""Read the calibration examples, and bring them into batches of a bounded size without padding."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import Dataset, IterableDataset

from ..._core._batches import length_of
from ..._core._tensors import widened
from .._model._access import tensors_in
from ._batches import Whole, bounded, mapped, numbers_in, rows_of, size_of, split

Run = Callable[[Any], list[Tensor]]


def prepared(batches: Any, limit: int, inputs_of: Callable[[Any], Any], run: Run) -> list[Any]:
    """The padding stays only if the model takes no other length."""
    given = _read(batches, limit, inputs_of, run)
    if not any(map(_masks_in, given)):
        return bounded(given)
    if not (trimmed := _without_padding(given)):
        raise ValueError("the masks leave no example; mark the real positions in attention_mask")
    try:
        run(split(min(trimmed, key=numbers_in), 1)[0])
    except Exception:  # A fault that has another cause shows again, on the batch as it was given.
        run(split(given[0], 1)[0])
        warnings.warn(
            "the model fails on examples that are cut to their own length, so their padding counts "
            "wherever it reaches the outputs; let forward= return only the real positions",
            stacklevel=3,
        )
        return bounded(given)
    return bounded(trimmed)


def _read(batches: Any, limit: int, inputs_of: Callable[[Any], Any], run: Run) -> list[Any]:
    """Copies of the inputs of the first `limit` examples. It reads no batch beyond those."""
    if isinstance(batches, Tensor | Mapping | PackedSequence):
        batches = [batches]
    is_unbatched = isinstance(batches, Dataset) and not isinstance(batches, IterableDataset)
    if is_unbatched or isinstance(batches, str) or not isinstance(batches, Iterable):
        raise TypeError(
            f"batches must be an iterable of batches, got {type(batches).__name__}; pass a "
            "DataLoader, or a list of tensors, tuples or mappings"
        )
    found, is_divisible = [], None
    for number, given in enumerate(batches):
        batch = inputs_of(given)
        if (length := length_of(batch)) == 0:
            continue
        if any(x.is_floating_point() and x.isnan().any() for x in tensors_in(batch)):
            raise ValueError(f"batch {number} holds NaN; remove or fill those values")
        if is_divisible is None and length not in (None, 1):
            is_divisible = bool(_masks_in(batch)) or _has_separate_rows(batch, run)
        if is_divisible is False:
            batch = Whole(batch)
        elif length is not None and length > limit:
            batch = rows_of(batch, slice(limit))
        found.append(mapped(batch, lambda x: x.detach().to("cpu", copy=True)))
        if (limit := limit - size_of(batch)) <= 0:
            break
    if not found:
        raise ValueError(
            "prune got no examples; pass a loader or a list of batches, not an iterator that is "
            "used up"
        )
    return found


def _has_separate_rows(batch: Any, run: Run) -> bool:
    """Whether a few rows give the same output without the first of them."""
    few = rows_of(batch, slice(3))
    try:
        together, alone = run(few), run(rows_of(few, slice(1, None)))
    except Exception:  # A fault that has another cause shows again, on the whole batch.
        return False
    for x, y in zip(together, alone, strict=False):
        tolerance = 8 * max(torch.finfo(x.dtype).eps, 1e-4)
        if x.numel() > y.numel() > 0:
            x, y = (widened(z).nan_to_num(0, 0, 0).flatten()[-y.numel() :] for z in (x, y))
            if (x - y).norm() <= tolerance * y.norm():
                return True
    return False


def _without_padding(batches: list[Any]) -> list[Any]:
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
