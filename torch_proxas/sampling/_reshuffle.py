"""Importance sampling with the low noise of shuffling."""

import zlib
from typing import Any

import numpy as np
from torch import Tensor

from ._base import EPOCH_STREAM
from ._scored import ScoredSampler


class ReshuffleSampler(ScoredSampler):
    """Shuffling in which important examples appear more often, with weights that undo the bias.

    An epoch is one systematic sample of steps · batch_size slots. Example i fills a number of
    them within 1 of steps · p_i, so a batch may hold it twice; its weight is 1 / (n p_i). With
    equal scores this is ordinary shuffling, but for the repeats that fill the last batch. The
    paper's theory does not cover it.

    Args:
        scores: One importance per example. Start with ones, and feed `update_scores`.
        batch_size: The size of every batch, over all ranks.
        uniform_mix: The share of uniform probability blended in, which bounds the weights.
        smoothing: The share of an old score that `update_scores` keeps. 0.5 suits noisy scores.
        labels: One class per example. Each batch then gets the epoch's mix of classes.
        **options: The keywords of `Sampler`.

    Examples:
        >>> sampler = px.ReshuffleSampler([1, 1, 2], batch_size=2, steps=2, uniform_mix=0)
        >>> sorted(index for batch in sampler for index in batch)
        [0, 1, 2, 2]
    """

    _classes: np.ndarray | None = None

    def __init__(
        self,
        scores: Any,
        batch_size: int,
        *,
        uniform_mix: float = 0.3,
        smoothing: float = 0.0,
        labels: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(
            scores, batch_size, uniform_mix=uniform_mix, smoothing=smoothing, **options
        )
        if labels is not None:
            labels = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
            if labels.shape != self._p.shape:
                raise ValueError(
                    f"labels must hold one class for each of the {self._p.size} examples, "
                    f"got shape {labels.shape}"
                )
            names, classes = np.unique(labels, return_inverse=True)
            self._classes = classes.astype(np.min_scalar_type(names.size))

    @property
    def variance_factors(self) -> Tensor:
        """Not defined: batches within an epoch depend on each other."""
        raise ValueError(
            "ReshuffleSampler has no v, and the paper's bounds do not cover it; "
            "use IndependentSampler or UniformSampler with the theory"
        )

    def _settings(self) -> dict[str, Any]:
        classes = None if self._classes is None else zlib.crc32(self._classes.data)
        return {**super()._settings(), "labels": classes}

    def _prepare(self) -> None:
        if abs(self._size - round(self._size)) > 1e-6:
            raise ValueError(f"probabilities must sum to a whole batch size, got {self._size:g}")
        self._plan: tuple[tuple[int, int], np.ndarray] | None = None

    def _indices(self, step: int) -> np.ndarray:
        epoch, row = divmod(step, self._steps)
        if self._plan is None or self._plan[0] != (epoch, self._seed):
            self._plan = (epoch, self._seed), self._batches(self._rng(EPOCH_STREAM, epoch))
        return self._plan[1][row].astype(np.int64)

    def _batches(self, rng: np.random.Generator) -> np.ndarray:
        size, n = round(self._size), self._p.size
        order = rng.permutation(n).astype(np.min_scalar_type(n))
        if self._classes is not None:
            order = order[np.argsort(self._classes[order], kind="stable")]
        ends = np.cumsum(self._p[order])
        slots = self._steps * size
        ends *= slots / ends[-1]
        ends += rng.random()
        filled = np.minimum(ends.astype(np.int64), slots)
        filled[-1] = slots
        chosen = np.repeat(order, np.diff(filled, prepend=0))
        if self._classes is None:
            return rng.permutation(chosen).reshape(self._steps, size)
        # Each run of `steps` neighbours, mostly of one class, is dealt out one to a batch.
        dealt = rng.permuted(chosen.reshape(size, self._steps), axis=1).T
        return rng.permuted(dealt, axis=1)
