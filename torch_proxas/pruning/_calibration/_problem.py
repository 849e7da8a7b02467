"""One site's problem: minimise trace(G (W X - Y)(W X - Y)ᵀ) + a ridge that holds W near the dense W.

X holds the inputs in the pruned model, Y the outputs in the dense one, and G is the second moment
of the gradients at the outputs. That is a quadratic in W, with a minimum at `best`.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ._moments import Moments

# The ridge, as shares of each input's own second moment and of their mean.
_OWN_RIDGE, _MEAN_RIDGE = 0.03, 0.001
# Both grow by these shares of inputs / positions, so that few examples lead towards magnitude.
_OWN_SCARCITY, _MEAN_SCARCITY = 0.0, 0.0
_METRIC_DAMPING, _METRIC_OWN = 0.03, 0.1
_FIT = 1.0


class Problem:
    """Works in scaled coordinates, in which both G and X Xᵀ have a unit diagonal. Scaling moves no
    zero, and it makes an element's size a fair measure of its worth."""

    def __init__(
        self, dense: Tensor, moments: Moments, metric: Tensor | None, has_bias: bool
    ) -> None:
        self.dense, self._moments, self._has_bias = dense, moments, has_bias
        self.positions, _, _, unpaired = moments.totals.tolist()
        self._total = self.positions or 1.0
        xx = moments.xx.copy_(moments.xx.triu() + moments.xx.triu(1).T)
        if unpaired:
            moments.rx.zero_(), moments.r.zero_(), moments.totals[1].zero_()
        gram, pull = xx / self._total, moments.rx / self._total
        self._mean_x, self._mean_r = moments.x / self._total, moments.r / self._total
        floor = 1e-5 * gram.diagonal() + 1e-6 * gram.diagonal().mean()
        if has_bias:
            gram.addr_(self._mean_x, self._mean_x, alpha=-1)
            pull.addr_(self._mean_r, self._mean_x, alpha=-1)
        own = gram.diagonal().clamp_(min=0)
        scarcity = len(gram) / max(self.positions, 1)
        ridge = (_OWN_RIDGE + _OWN_SCARCITY * scarcity) * own + (
            _MEAN_RIDGE + _MEAN_SCARCITY * scarcity
        ) * own.mean()
        own += ridge + floor + (not own.any())
        columns = own.sqrt()
        self.gram = gram.div_(columns).div_(columns[:, None])
        rows, self.metric = _scaled_metric(metric, dense)
        self.scale = rows[:, None] * columns
        self.spectrum, self.basis = torch.linalg.eigh(self.gram)
        shift = (
            (pull / columns) @ self.basis / (self.spectrum.clamp_(min=1e-6) + _FIT * scarcity)
        ) @ self.basis.T
        self.best = dense * self.scale + shift * rows[:, None]

    def bent(self, change: Tensor) -> Tensor:
        """Half the objective's gradient at `best + change`."""
        return times_blocks(self.metric, change @ self.gram)

    def bias_shift(self, weight: Tensor) -> Tensor:
        return self._mean_r - (weight - self.dense) @ self._mean_x

    def squared_error(self, weight: Tensor) -> tuple[float, float]:
        """Of the outputs, against the dense model's; and the squares of those."""
        moments, change = self._moments, weight - self.dense
        error = ((change @ moments.xx - 2 * moments.rx) * change).sum() + moments.totals[1]
        if self._has_bias:
            error -= self._total * self.bias_shift(weight).square().sum()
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
    diagonal += _METRIC_DAMPING + _METRIC_OWN * diagonal
    rows = diagonal.sqrt()
    return rows.flatten()[: len(dense)], metric / rows[:, None] / rows[:, :, None]
