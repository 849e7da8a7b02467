"""One pass over a sampler."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .._core._draw import Draw


class IndexBatch(list[int]):
    """Indices that take their weights along to the dataset, in whichever process it runs."""

    def __init__(self, indices: np.ndarray, weights: np.ndarray, population: int) -> None:
        super().__init__(indices.tolist())
        self.population = population
        self.arrays = indices, weights
        # A spawned worker does not inherit the default dtype.
        self._dtype = torch.get_default_dtype()

    def as_draw(self) -> Draw:
        indices, weights = map(torch.from_numpy, self.arrays)
        return Draw(indices, weights.to(self._dtype))


class Epoch:
    """The batches up to the end of an epoch. It starts on first use, as loaders discard some."""

    def __init__(self, start: Callable[[], range], take: Callable[[int], IndexBatch]) -> None:
        self._start, self._take = start, take
        self._span: range | None = None

    def __iter__(self) -> "Epoch":
        return self

    def __next__(self) -> IndexBatch:
        if self._span is None:
            self._span = self._start()
        if not self._span:
            raise StopIteration
        step, self._span = self._span[0], self._span[1:]
        return self._take(step)

    # torchdata's StatefulDataLoader saves this beside the sampler's own state.
    def state_dict(self) -> dict[str, Any]:
        return {"exhausted": self._span is not None and not self._span}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._span = range(0) if state["exhausted"] else None
