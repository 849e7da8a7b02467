"""Recognise, among torch's operations, the products in which a weight takes part.

So it does not matter which layer calls them: attention, recurrent and expert layers all end in
the same few operations.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._model._survey import Entry

# On the tensors that stand in for a model's parameters while it runs: the weight's entry.
ENTRY = "_prox_entry"
_FACTORS = {"mm": 0, "addmm": 1, "bmm": 0, "baddbmm": 1, "_grouped_mm": 0, "grouped_mm_fallback": 0}


class Site(NamedTuple):
    """Some rows of one of a weight's matrices, which multiply the same inputs."""

    name: str
    matrix: int
    start: int
    stop: int


class Use(NamedTuple):
    site: Site
    # The inputs, with a row for each example and position.
    inputs: Callable[[], Tensor]
    # The same rows of a tensor that is shaped as the operation's result.
    rows: Callable[[Tensor], Tensor]


def as_matrices(x: Tensor, entry: Entry) -> Tensor:
    """A tensor of a weight's shape as (matrices, outputs, inputs). An expert or a group of a
    convolution is a matrix. Inputs are in the order of taps, then channels."""
    stack = _stacked(x, entry)
    return stack.reshape(*stack.shape[:2], -1)


def write_rows_(x: Tensor, entry: Entry, site: Site, values: Tensor) -> None:
    rows = _stacked(x, entry)[site.matrix, site.start : site.stop]
    rows.copy_(values.view(rows.shape))


def rows_at(x: Tensor, entry: Entry, site: Site) -> Tensor:
    return _stacked(x, entry)[site.matrix, site.start : site.stop].flatten(1)


def _stacked(x: Tensor, entry: Entry) -> Tensor:
    """A view of shape (matrices, outputs, ..., inputs)."""
    inputs, outputs = entry.matrix[:2] if entry.matrix else (1, 0)
    if isinstance(entry.layer, nn.modules.conv._ConvNd):
        grouped = x.unflatten(0, (entry.layer.groups, -1))
        return grouped.movedim((outputs + 1, inputs + 1), (1, -1))
    if is_stack(entry):
        return x.movedim((outputs, inputs), (1, 2))
    return x.movedim((outputs, inputs), (0, -1))[None]


def uses_in(operation: Any, args: Any) -> list[Use]:
    name = operation._schema.name.partition("::")[2]
    if name == "convolution":
        return list(_convolution(*args))
    if name == "linear":
        x, weight, base, is_turned, rest = args[0], args[1].mT, base_of(args[1]), False, []
    elif name in _FACTORS:
        a, b, *rest = args[_FACTORS[name] :]
        is_turned = ENTRY not in vars(base_of(b))
        x, weight, base = (b.mT, a.mT, base_of(a)) if is_turned else (a, b, base_of(b))
    else:
        return []
    if ENTRY not in vars(base):
        return []
    parts: list[tuple[Any, Tensor]]
    if weight.ndim == 2 or weight.stride(0) == 0:
        parts = [(..., weight if weight.ndim == 2 else weight[0])]
    elif x.ndim == 3:
        parts = list(enumerate(weight))
    else:
        # In a grouped product, each expert has its own run of rows.
        runs = itertools.starmap(slice, itertools.pairwise([0, *rest[0].tolist()]))
        parts = [(run, own) for run, own in zip(runs, weight, strict=True) if run.stop > run.start]
    return [
        Use(site, partial(_rows, part, False, x), partial(_rows, part, is_turned))
        for part, own in parts
        if (site := _site_of(own, base)) is not None
    ]


def base_of(x: Tensor) -> Tensor:
    return x if x._base is None else x._base


def _rows(part: Any, is_turned: bool, x: Tensor) -> Tensor:
    return torch.atleast_2d(x.mT if is_turned else x)[part].flatten(0, -2)


def _site_of(view: Tensor, weight: Tensor) -> Site | None:
    """Where a view of shape (inputs, outputs) lies in a weight, if it holds whole rows of it."""
    entry = vars(weight)[ENTRY]
    stack = _stacked(weight, entry)
    if stack.ndim != 3 or stack.shape[2] != len(view):
        return None
    for size, step, own in zip(view.shape, view.stride(), (2, 1), strict=True):
        if size > 1 and step != stack.stride(own):
            return None
    place, offset = [0, 0], int(view.storage_offset() - weight.storage_offset())
    for dim in sorted((d for d in (0, 1) if stack.shape[d] > 1), key=stack.stride, reverse=True):
        place[dim], offset = divmod(offset, stack.stride(dim))
    return None if offset else Site(entry.name, place[0], place[1], place[1] + view.shape[1])


def _convolution(x: Tensor, weight: Tensor, _: Any, *settings: Any) -> Iterator[Use]:
    entry, (*window, groups) = vars(base_of(weight)).get(ENTRY), settings
    if (
        entry is None
        or weight.shape != entry.param.shape
        or groups != getattr(entry.layer, "groups", 0)
    ):
        return
    taps, outputs = math.prod(weight.shape[2:]), _stacked(weight, entry).shape[1]

    def patches(group: int) -> Tensor:
        """A filter that picks one tap gives what that tap reads, under any stride or padding."""
        own = x.unflatten(1, (groups, -1))[:, group]
        pickers = torch.eye(taps, dtype=x.dtype, device=x.device).view(taps, 1, *weight.shape[2:])
        pickers = pickers.transpose(0, 1) if entry.layer.transposed else pickers
        read = torch.ops.aten.convolution(own.flatten(0, 1)[:, None], pickers, None, *window, 1)
        return (
            read.reshape(*own.shape[:2], taps, -1)
            .permute(0, 3, 2, 1)
            .reshape(-1, taps * own.shape[1])
        )

    def rows(group: int, result: Tensor) -> Tensor:
        return result.unflatten(1, (groups, -1))[:, group].movedim(1, -1).reshape(-1, outputs)

    for group in range(groups):
        yield Use(
            Site(entry.name, group, 0, outputs), partial(patches, group), partial(rows, group)
        )


def is_stack(entry: Entry) -> bool:
    """Whether a weight holds one matrix for each expert."""
    has_taps = isinstance(entry.layer, nn.modules.conv._ConvNd | nn.Bilinear)
    return entry.param.ndim == 3 and entry.matrix is not None and not has_taps
