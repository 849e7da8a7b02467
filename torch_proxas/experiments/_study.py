"""Search each method's settings, then run the best on several seeds."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from ._problem import Problem
from ._trace import Trace

# Reported seeds count from 0, so the search never sees their batches.
_SEARCH_SEED = 1_000_000
_CURVE_POINTS, _SEARCH_POINTS = 30, 2


@dataclass(frozen=True)
class Study:
    method: Any
    grid: list[dict[str, float]]
    budget: float
    seeds: int

    def describe(self) -> dict[str, Any]:
        """The settings as plain values."""
        return {"name": self.method.name, **dataclasses.asdict(self)}

    def run(self, problem: Problem) -> dict[str, Any]:
        """The search, the chosen settings, one record per seed and the best seed's weights."""
        trials = [self.trial(problem, settings) for settings in self.grid]
        chosen = self.grid[int(np.argmin([objective_or_inf(run) for run in trials]))]
        runs = [self._once(problem, seed, chosen, _CURVE_POINTS) for seed in range(self.seeds)]
        best, x = min(runs, key=lambda pair: objective_or_inf(pair[0]))
        return {
            **self.describe(),
            "search": [run["objective"] for run in trials],
            "chosen": chosen,
            "runs": [run for run, _ in runs],
            "weights": None if best["diverged"] else problem.stored(x),
        }

    def trial(self, problem: Problem, settings: dict[str, float]) -> dict[str, Any]:
        """One run, on a seed that is not reported."""
        return self._once(problem, _SEARCH_SEED, settings, _SEARCH_POINTS)[0]

    def _once(
        self, problem: Problem, seed: int, settings: dict[str, float], points: int
    ) -> tuple[dict[str, Any], np.ndarray]:
        with _plain_float64():
            trace = Trace(problem, self.budget, points)
            x = self.method(trace, seed, **settings)
            return {"seed": seed, **trace.finish(x)}, x


def objective_or_inf(run: dict[str, Any]) -> float:
    return math.inf if run["diverged"] else run["objective"]


@contextlib.contextmanager
def _plain_float64() -> Iterator[None]:
    """One thread, float64 draw weights, and no warnings from runs that overflow."""
    dtype, threads = torch.get_default_dtype(), torch.get_num_threads()
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1), np.errstate(all="ignore"):
            yield
    finally:
        torch.set_default_dtype(dtype)
        torch.set_num_threads(threads)
