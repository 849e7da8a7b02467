"""Self-tuned SARAH for a linear model, on reshuffled batches that follow the curvature."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from .._core._checks import Entries
from .._core._wrappers import params_of
from ..optim import ProxSARAH_AS
from ..sampling import ReshuffleSampler

# In a distributed job too, a sampler serves this process alone.
ALONE: dict[str, Any] = {"rank": 0, "world_size": 1}


class SelfTunedSarah:
    def __init__(self, groups: list[Entries], n: int, size: int, steps: int, seed: int) -> None:
        # A module that is not wrapped says that this process works alone, in any job.
        self.optimizer = ProxSARAH_AS(groups, "auto", module=torch.nn.Module())
        self._sampler = ReshuffleSampler(np.ones(n), size, steps=steps, seed=seed, **ALONE)

    def inner_loop(
        self,
        curvatures: Callable[[np.ndarray], Any],
        batch: Callable[[np.ndarray, np.ndarray], Any],
        backward: Callable[[Any], float],
    ) -> Iterator[None]:
        """Yields after each step. `curvatures` scores the examples, given each weight's step.
        `batch` gets the indices that were drawn, and their weights 1 / (n p_i)."""
        steps = [self.optimizer.step_sizes(p).numpy() for p in params_of(self.optimizer)]
        scores = curvatures(np.hstack(steps))
        self._sampler.update_scores(np.arange(len(scores)), scores)
        for indices in self._sampler:
            self.optimizer.step(functools.partial(backward, batch(*indices.arrays)))
            yield
