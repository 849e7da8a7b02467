"""One site's problem: minimise trace(G (W X - Y)(W X - Y)ᵀ) + a ridge towards the dense W.

X holds the inputs in the pruned model, Y the outputs in the dense one, and G is the second moment
of the gradients at the outputs. That is a quadratic in W, with a minimum at `best`.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._tensors import factorised
from ._directions import InputShape
from ._moments import Moments

# The ridge has two parts, as shares of each input's own variance and of their mean. Each grows
# with the scarcity, the number of inputs per position. So few examples lead towards magnitude.
_OWN_RIDGE, _OWN_SCARCITY = 0.005, 0.15
_MEAN_RIDGE, _MEAN_SCARCITY = 0.001, 0.01
# The same two parts for G.
_OWN_DAMPING, _MEAN_DAMPING = 0.1, 0.03
# For the second stage, each input's variance gains this share of their mean.
_SHAPE_DAMPING = 0.03


class Problem:
    """Works in scaled coordinates, in which both G and X Xᵀ have a unit diagonal. Scaling moves no
    zero, and it makes an element's size a fair measure of its worth."""

    def __init__(
        self, dense: Tensor, moments: Moments, metric: Tensor | None, has_bias: bool
    ) -> None:
        self.dense, self._moments, self._has_bias = dense, moments, has_bias
        moments.finish_()
        self.positions = int(moments.totals[0])
        count = max(self.positions, 1)
        gram, pull = moments.xx / count, moments.rx / count
        self._mean_x, self._mean_r = moments.x / count, moments.r / count
        # Taking the mean out leaves rounding errors of about this size.
        floor = 1e-5 * gram.diagonal() + 1e-6 * gram.diagonal().mean()
        if has_bias:
            gram.addr_(self._mean_x, self._mean_x, alpha=-1)
            pull.addr_(self._mean_r, self._mean_x, alpha=-1)
        own, scarcity = gram.diagonal().clamp_(min=0), len(gram) / count
        floor += (_MEAN_RIDGE + _MEAN_SCARCITY * scarcity**2) * own.mean()
        own.mul_(1 + _OWN_RIDGE + _OWN_SCARCITY * scarcity).add_(floor + (not floor.any()))
        self._columns = columns = own.sqrt()
        self.gram = gram.div_(columns).div_(columns[:, None])
        rows, self.metric = _scaled_metric(metric, dense)
        self.scale = rows[:, None] * columns
        self.spectrum, self.basis = factorised(torch.linalg.eigh, self.gram)
        # Repairing earlier errors is a regression on noisy targets, so it gets a ridge of its own.
        repair = (pull / columns) @ self.basis / (self.spectrum.clamp_(min=1e-6) + scarcity)
        self.best = dense * self.scale + repair @ self.basis.T * rows[:, None]

    def bent(self, change: Tensor) -> Tensor:
        """Half the objective's gradient at `best + change`."""
        return times_blocks(self.metric, change @ self.gram)

    def input_shape(self) -> InputShape:
        """The spikes are as many as the root of the number of inputs. So what the second stage
        keeps for a row takes about as much memory as its weights."""
        first = len(self.spectrum) - math.isqrt(len(self.spectrum) - 1)
        rest, variances = self.spectrum[:first].mean(), self._columns.square()
        heights = (self.spectrum[first:] - rest).clamp(min=0).sqrt()
        spikes = self._columns[:, None] * self.basis[:, first:] * heights
        if self._has_bias:
            spikes = torch.cat([spikes, self._mean_x[:, None]], dim=1)
        spreads = (rest * variances + _SHAPE_DAMPING * variances.mean()).sqrt()
        return InputShape(spreads.cpu(), spikes.cpu())

    def bias_shift(self, weight: Tensor) -> Tensor:
        return self._mean_r - (weight - self.dense) @ self._mean_x

    def squared_error(self, weight: Tensor) -> tuple[float, float]:
        """Of the outputs, against the dense model's; and the squares of those."""
        moments, change = self._moments, weight - self.dense
        error = ((change @ moments.xx - 2 * moments.rx) * change).sum() + moments.totals[1]
        if self._has_bias:
            error -= self.positions * self.bias_shift(weight).square().sum()
        return max(float(error), 0.0), float(moments.totals[2])


def times_blocks(blocks: Tensor | None, x: Tensor) -> Tensor:
    """A block-diagonal matrix, or the identity, times x."""
    if blocks is None:
        return x
    spare = len(blocks) * blocks.shape[1] - len(x)
    padded = F.pad(x, (0, 0, 0, spare)) if spare else x
    return (blocks @ padded.view(*blocks.shape[:2], -1)).flatten(0, 1)[: len(x)]


def _scaled_metric(metric: Tensor | None, dense: Tensor) -> tuple[Tensor, Tensor | None]:
    if metric is None or not metric.any():
        return dense.new_ones(len(dense)), None
    metric = metric.to(dense, copy=True)
    diagonal = metric.diagonal(dim1=1, dim2=2)
    metric /= diagonal.sum() / len(dense)
    diagonal += _MEAN_DAMPING + _OWN_DAMPING * diagonal
    rows = diagonal.sqrt()
    return rows.flatten()[: len(dense)], metric / rows[:, None] / rows[:, :, None]
