"""Warn when pruning has zeroed a whole layer."""

import warnings

import torch
from torch import Tensor

from ..._core._late import LateReader
from ..._core._packs import nonzero_counts
from ..._core._tensors import on_host, sent
from ...prox._separable import Separable
from ._group import ProxGroup

_PERIOD = 100
_reader = LateReader()


def warn_of_empty_layers(group: ProxGroup) -> None:
    """Look now and then. On the CPU, under a prox that costs far more, look at every step."""
    if group.penalty is None or not group.params:
        return
    count, is_free = group.progress.steps_taken, on_host(group.params[0])
    due = count % _PERIOD == 0 or count & (count - 1) == 0
    if not due and (not is_free or isinstance(group.penalty, Separable)):
        return
    layers = {
        position: p
        for position, p in enumerate(group.params)
        if p.ndim > 1 and p.requires_grad and p.numel()
    }
    if all(map(on_host, layers.values())):
        # The first few rows usually show a non-zero, which saves reading the rest.
        empty = [
            i for i, p in layers.items() if not p[:8].count_nonzero() and not p.count_nonzero()
        ]
    else:
        empty = _empty_at_last_look(group, layers)
    for position in empty:
        warnings.warn(
            f"pruning emptied {group.name_of(position)}, of shape "
            f"{tuple(group.params[position].shape)}: the whole layer is zero. Prune less, use "
            "Sparsity(..., per_tensor=True), or leave the layer out",
            stacklevel=2,
        )


def _empty_at_last_look(group: ProxGroup, layers: dict[int, Tensor]) -> list[int]:
    is_empty = nonzero_counts(list(layers.values())) == 0
    found = _reader.read(
        group.params[0], torch.where(is_empty, sent(list(layers), is_empty.device), -1)
    )
    return [] if found is None else [position for position in found.tolist() if position >= 0]
