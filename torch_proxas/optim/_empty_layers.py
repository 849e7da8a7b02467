"""Warn when pruning has zeroed a whole layer."""

import warnings

import torch

from .._tensors import on_host
from ..prox._separable import Separable
from ._group import ProxGroup

_PERIOD = 100


def warn_of_empty_layers(group: ProxGroup) -> None:
    """Look now and then, and never at the price of a device stall in an elementwise step."""
    if group.penalty is None:
        return
    count = group.steps_taken
    due = count % _PERIOD == 0 or count & (count - 1) == 0
    elementwise = isinstance(group.penalty, Separable)
    if elementwise and not due:
        return
    for position, p in enumerate(group.params):
        if p.ndim < 2 or not p.requires_grad or p.is_meta or not p.numel():
            continue
        readable = on_host(p) or (due and not elementwise and type(p) is torch.nn.Parameter)
        # A few rows usually settle it.
        if readable and not p[:8].count_nonzero() and not p.count_nonzero():
            warnings.warn(
                f"pruning emptied {group.name_of(position)}, of shape {tuple(p.shape)}: "
                "the whole layer is zero. Prune less, use Sparsity(..., per_tensor=True), or "
                "leave the layer out",
                stacklevel=2,
            )
