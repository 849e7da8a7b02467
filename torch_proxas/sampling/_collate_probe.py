"""Find out whether a `collate_fn` parts examples from their weights, by swapping two of them."""

import contextlib
import copy
import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._core._draw import Draw
from ._generators import forked
from ._outputs import alike, first_rows_alike, plain

Collate = Callable[[list[Any]], Any]
Fault = Literal["sorts", "mixes"] | None

_BATCHES, _ROWS = 4, 6
_FIX = (
    "pass weighted_loader(..., collate_with_draw=fn) in its place, where fn(examples, draw) "
    "returns (data, draw) with the draw's indices and weights rearranged like the rows"
)


class CollateProbe:
    """A `collate_fn` that is tested on the first batches whose order matters.

    The test runs where batches are made: reading examples in the main process would open files
    that a dataset means to open in each worker.
    """

    def __init__(self, collate: Collate, *, scored: bool, in_workers: bool) -> None:
        self._collate, self._scored = collate, scored
        self._left = torch.tensor(_BATCHES, device="cpu")
        if in_workers:
            # Or each epoch's new workers would start over.
            self._left.share_memory_()

    def __call__(self, examples: list[Any], draw: Draw) -> tuple[Any, Draw]:
        # Scores are recorded by index, so there the order matters even under equal weights.
        if self._left.item() > 0 and (self._scored or (draw.weights != draw.weights[0]).any()):
            self._probe(examples)
        return self._collate(examples), draw

    def _probe(self, examples: list[Any]) -> None:
        fault = None
        # A collate may reject the altered batches, or be impossible to copy. That shows nothing.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            # An even number if possible, as some mixup code asks for pairs.
            fault = _confirmed_fault(self._collate, examples[: 4 if len(examples) == 5 else _ROWS])
        if fault == "sorts":
            raise ValueError(
                "collate_fn gives the same batch when two examples change places, so it sorts "
                f"them, and rows would get other examples' weights and indices; {_FIX}"
            )
        if fault == "mixes" and self._left.item() > 0:
            warnings.warn(
                "collate_fn seems to reorder or mix examples, as mixup does, so rows would get "
                f"other examples' weights and indices; {_FIX}",
                stacklevel=2,
            )
        # Not in place on the tensor, which may have been made under inference_mode.
        self._left.numpy()[...] -= _BATCHES if fault else 1


def _confirmed_fault(collate: Collate, rows: list[Any]) -> Fault:
    # Copying a tokenizer is slow, so one copy serves until something looks wrong.
    shared = copy.deepcopy(collate)
    if _fault(shared, rows) is None:
        return None
    # From now on a generator inside the collate is replayed too.
    fault = _fault(collate, rows, fresh=True)
    if fault is None:
        return None
    first, *repeats = (_run(collate, rows, fresh=True)[0] for _ in range(4))
    reproducible = all(alike(first, repeat) for repeat in repeats)
    return fault if reproducible and _fault(collate, rows, fresh=True) == fault else None


def _fault(collate: Collate, rows: list[Any], *, fresh: bool = False) -> Fault:
    base, base_generators = _run(collate, rows, fresh=fresh)
    fault: Fault = None
    larger: list[Any] = []
    for i in range(len(rows) - 1):
        before, (a, b), after = list(rows[:i]), rows[i : i + 2], list(rows[i + 2 :])
        swapped, generators = _run(collate, [*before, b, a, *after], fresh=fresh)
        if alike(base, swapped, surely=True):
            # Unless the two differ only in what the collate drops.
            if not alike(base, _run(collate, [*before, a, a, *after], fresh=fresh)[0]):
                return "sorts"
        # Augmentation may take more random numbers for one example than for another. That moves
        # on the numbers of later rows, so only earlier rows count, and only if the total is equal.
        elif before and fault is None and generators == base_generators:
            size = len(rows) + 2
            larger = larger or [_run(collate, [row] * size, fresh=fresh)[0] for row in rows]
            if not first_rows_alike(base, swapped, i, len(rows), larger):
                fault = "mixes"
    return fault


def _run(collate: Collate, rows: list[Any], *, fresh: bool) -> tuple[Any, bytes]:
    """The output for copies of the rows, and the state in which it left the generators."""
    with _CopyViewsAlone():
        rows = [copy.deepcopy(row) for row in rows]
    with forked(collate) as generators:
        return plain((copy.deepcopy(collate) if fresh else collate)(rows)), generators()


class _CopyViewsAlone(TorchFunctionMode):
    """A deep copy of one row of a tensor would otherwise copy the storage of all its rows."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))
