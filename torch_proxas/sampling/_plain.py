"""Samplers that treat all examples alike."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core._checks import integer
from ._base import Sampler


class UniformSampler(Sampler):
    """Each batch is `batch_size` of the n examples, drawn without replacement.

    Takes the keywords of `Sampler`. Batches are independent of each other, as in the paper, so
    an epoch misses some examples; `ReshuffleSampler` with equal scores misses none.

    Examples:
        >>> px.UniformSampler(100, batch_size=4).draw(0).weights
        tensor([0.2500, 0.2500, 0.2500, 0.2500])
    """

    def __init__(self, n: int, batch_size: int, **options: Any) -> None:
        n = integer("n", n, 1)
        self._size = integer("batch_size", batch_size, 1, n)
        super().__init__(np.broadcast_to(self._size / n, n), **options)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(self._p.size, self._size, replace=False)

    @property
    def variance_factors(self) -> Tensor:
        """v_i = (n - b) / (n - 1)."""
        n = self._p.size
        return torch.full_like(self.probabilities, (n - self._size) / max(n - 1, 1))


class FullSampler(Sampler):
    """Every example once, in order, in K batches of at most `batch_size`.

    Weights are K / n, so the batches average to the exact mean. `probabilities` is 1 / K, the
    share of the batches that hold an example.

    Examples:
        >>> list(px.FullSampler(5, batch_size=3))
        [[0, 1, 2], [3, 4]]
    """

    _is_random = False

    def __init__(
        self,
        n: int,
        batch_size: int,
        *,
        rank: int | None = None,
        world_size: int | None = None,
        process_group: Any = None,
        pad_to_multiple: int = 1,
    ) -> None:
        n = integer("n", n, 1)
        self._size = min(n, integer("batch_size", batch_size, 1))
        steps = -(-n // self._size)
        super().__init__(
            np.broadcast_to(1 / steps, n),
            steps=steps,
            seed=0,
            rank=rank,
            world_size=world_size,
            process_group=process_group,
            pad_to_multiple=pad_to_multiple,
        )

    @property
    def variance_factors(self) -> Tensor:
        """v_i = 0: a whole pass has no variance."""
        return torch.zeros_like(self.probabilities)

    def _mean_batch_size(self) -> float:
        return self._size

    def _indices(self, step: int) -> np.ndarray:
        start = step % self._steps * self._size
        return np.arange(start, min(start + self._size, self._p.size))

    def __repr__(self) -> str:
        return f"FullSampler(n={self._p.size}, batch_size={self._size})"
