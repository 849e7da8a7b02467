"""How much each batch counts in an anchor."""

import copy
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader

from ..._core._batches import length_of
from ..._core._draw import find_draw

_FIX = "use weighted_loader(dataset, FullSampler(len(dataset), batch_size))"


def weighted_batches(batches: Iterable[Any]) -> Iterator[tuple[int, Any]]:
    """A batch with a Draw estimates the whole mean by itself; any other counts by its examples."""
    for count, batch in _counted(batches):
        if find_draw(batch) is not None:
            yield 1, batch
        elif count is not None and _may_hold(batch, count):
            yield count, batch
        else:
            yield _first_dimension(batch, getattr(batches, "batch_size", None), count), batch


def _counted(batches: Any) -> Iterable[tuple[int | None, Any]]:
    """A stock loader can count the examples before its collate gives them any shape."""
    stock = getattr(type(batches), "__iter__", None) is DataLoader.__iter__
    if not stock or batches.batch_sampler is None:
        return ((None, batch) for batch in batches)
    loader = copy.copy(batches)
    loader.collate_fn = functools.partial(_with_count, batches.collate_fn)
    loader._iterator = None  # Persistent workers hold the other collate.
    return loader


def _with_count(collate: Callable[[Any], Any], examples: Any) -> tuple[int | None, Any]:
    # A dataset with __getitems__ may hand over a batch that is already put together.
    return len(examples) if isinstance(examples, list) else None, collate(examples)


def _may_hold(batch: Any, count: int) -> bool:
    """Not if no dimension has that size: the collate then dropped or multiplied examples."""
    shapes = [x.shape for x in tree_leaves(batch) if hasattr(x, "shape")]
    return length_of(batch) is None or not shapes or any(count in shape for shape in shapes)


def _first_dimension(batch: Any, batch_size: Any, count: int | None) -> int:
    length = length_of(batch)
    too_many = count is None and isinstance(batch_size, int) and (length or 0) > batch_size
    if length is None or too_many:
        raise ValueError(
            f"anchor cannot tell how many examples a {type(batch).__name__} batch holds; {_FIX}"
        )
    return length
