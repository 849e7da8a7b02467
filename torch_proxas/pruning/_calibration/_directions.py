"""Turn the second stage's gradients into directions in which it can take long steps.

A layer's inputs vary far more in a few directions than in all others. Those few fill its gradient,
and a step that is safe for them does little for the rest. So each row of the gradient is divided by
the inputs' second moment, and then brought to a size of 1, as Adam does for each element.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core._tensors import factorised
from .._model._survey import Entry
from ._sites import Site, rows_at, write_rows_

_DECAY = 0.99


class InputShape(NamedTuple):
    """A site's inputs have about the second moment diag(spreads²) + spikes · spikesᵀ."""

    spreads: Tensor
    spikes: Tensor


class Whitening:
    """Divides each row by the moment of only those inputs that its surviving weights read."""

    def __init__(self, shape: InputShape, support: Tensor) -> None:
        self._spreads, spikes = (x.to(support.device) for x in shape)
        self._spikes, self._support = spikes / self._spreads[:, None], support
        self.lengths = support.sum(dim=1, keepdim=True).clamp(min=1)
        # By Woodbury's identity, each row needs only the inverse of one small matrix.
        spikes, count = self._spikes, spikes.shape[1]
        overlaps = support.to(spikes) @ (spikes[:, :, None] * spikes[:, None]).flatten(1)
        overlaps = overlaps.view(len(support), count, count)
        diagonal = overlaps.diagonal(dim1=1, dim2=2)
        # The small factor keeps rounding from turning the result against the gradient.
        diagonal.mul_(1 + 1e-4).add_(1)
        self._inverses = factorised(torch.linalg.inv, overlaps)

    def __call__(self, gradient: Tensor) -> Tensor:
        scaled = gradient / self._spreads
        amounts = (self._inverses @ (scaled @ self._spikes)[..., None])[..., 0]
        return scaled.addmm_(amounts, self._spikes.T, alpha=-1).mul_(self._support) / self._spreads


class Directions:
    """For one tensor. Without sites, as for a bias, each element is a row of its own."""

    def __init__(self, x: Tensor, entry: Entry | None, shapes: dict[Site, InputShape]) -> None:
        self._entry, self._count = entry, 0
        # A depthwise convolution has a site for each row. So many would take long to go through.
        self._whitenings = {
            site: Whitening(shape, rows_at(x.detach(), entry, site) != 0)
            for site, shape in shapes.items()
            if entry is not None and site.name == entry.name and site.stop - site.start > 1
        }
        self._squares: dict[Site | None, Tensor] = {}

    def replace_(self, gradient: Tensor) -> Tensor:
        """Puts the direction in the gradient's place, and returns the loss's slope along it."""
        self._count += 1
        if self._entry is None or not self._whitenings:
            direction = gradient / self._size(None, gradient.square())
        else:
            direction = torch.zeros_like(gradient)
            for site, whitening in self._whitenings.items():
                rows = whitening(rows_at(gradient, self._entry, site))
                rows /= self._size(site, rows.square().sum(dim=1, keepdim=True) / whitening.lengths)
                write_rows_(direction, self._entry, site, rows.contiguous())
        slope = (gradient * direction).sum()
        gradient.copy_(direction)
        return slope

    def _size(self, key: Site | None, squares: Tensor) -> Tensor:
        """The running root mean square."""
        mean = self._squares.setdefault(key, torch.zeros_like(squares)).lerp_(squares, 1 - _DECAY)
        return (mean / (1 - _DECAY**self._count)).sqrt_().add_(1e-12)
