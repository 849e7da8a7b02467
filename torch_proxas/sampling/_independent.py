"""The paper's independent sampling, exact and approximate."""

import math

import numpy as np
from torch import Tensor

from ._scored import ScoredSampler

_STRIDE = 16


class IndependentSampler(ScoredSampler):
    """Each example joins a batch on its own with probability p_i, so batch sizes vary.

    A draw costs O(batch_size · log n): Poisson points fall on the rates -log(1 - p_i), and an
    example is drawn if any point hits it.

    Args:
        scores: One importance per example, such as G_i or L_i; p follows `optimal_probabilities`.
        batch_size: The expected size of a batch, over all ranks.
        uniform_mix: The share of uniform probability blended in.
        smoothing: The share of an old score that `update_scores` keeps.
        **options: The keywords of `Sampler`.

    Examples:
        >>> px.IndependentSampler([1, 1, 2], batch_size=1).probabilities
        tensor([0.2500, 0.2500, 0.5000], dtype=torch.float64)
        >>> len(px.IndependentSampler.from_probabilities([0.1, 0.4], steps=7))
        7
    """

    def _prepare(self) -> None:
        # Rates grow without bound as p nears 1, so likely examples get a coin of their own.
        self._likely = np.flatnonzero(self._p > 0.5)
        rates = np.zeros(-(-self._p.size // _STRIDE) * _STRIDE)
        np.log1p(-self._p, out=rates[: self._p.size], where=self._p <= 0.5)
        self._ends = np.cumsum(np.negative(rates, out=rates), out=rates).reshape(-1, _STRIDE)
        # Searching the row ends first misses the cache far less often.
        self._row_ends = self._ends[:, -1].copy()

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        total = self._row_ends[-1]
        points = np.sort(rng.random(rng.poisson(total))) * np.nextafter(total, 0)
        rows = self._row_ends.searchsorted(points, side="right")
        hits = rows * _STRIDE + (self._ends.take(rows, axis=0) > points[:, None]).argmax(axis=1)
        first = np.ones(hits.size, dtype=bool)
        first[1:] = hits[1:] != hits[:-1]
        if not self._likely.size:
            return hits[first]
        tossed = self._likely[rng.random(self._likely.size) < self._p[self._likely]]
        return np.concatenate([hits[first], tossed])

    @property
    def variance_factors(self) -> Tensor:
        """v_i = 1 - p_i."""
        return 1 - self.probabilities


class ApproxIndependentSampler(ScoredSampler):
    """Independent sampling within a uniform subset; takes what `IndependentSampler` takes.

    Of the k examples with p_i < 1 it picks a = ceil(k · max p_i) uniformly, and keeps each with
    probability k p_i / a. A draw costs O(a).

    Examples:
        >>> sampler = px.ApproxIndependentSampler([1, 1, 1, 1], batch_size=2)
        >>> len(sampler.draw(0).indices)
        2
    """

    def _prepare(self) -> None:
        self._certain = np.flatnonzero(self._p == 1)
        self._uncertain = np.flatnonzero(self._p < 1)
        largest = self._p.max(where=self._p < 1, initial=0)
        # The margin keeps rounding from lifting a whole k · max p to the next integer.
        self._pool_size = math.ceil(self._uncertain.size * largest * (1 - 1e-14))

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        k, a = self._uncertain.size, self._pool_size
        pool = self._uncertain[rng.choice(k, a, replace=False)]
        return np.concatenate([pool[rng.random(a) * a < k * self._p[pool]], self._certain])

    @property
    def variance_factors(self) -> Tensor:
        """v_i = 1 - p_i (1 - s) with s = (k - a) / (a (k - 1)), and 0 where p_i = 1."""
        k, a, p = self._uncertain.size, self._pool_size, self.probabilities
        s = (k - a) / (a * (k - 1)) if k > 1 else 0.0
        return (1 - p * (1 - s)).masked_fill(p == 1, 0)
