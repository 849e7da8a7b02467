"""Count gradient evaluations against a budget, and record a run's curve."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ._problem import Problem

_DIVERGED_RATIO, _DIVERGED_WEIGHT = 10, 1e100


class Trace:
    """Every gradient goes through `logits`, so the count is of evaluations really made."""

    def __init__(self, problem: Problem, budget: float, points: int) -> None:
        self.problem = problem
        self._budget, self._points = budget * problem.n, points
        self._evaluations = self._iterations = 0
        self._curve: dict[str, list[Any]] = {"evaluations": [], "iterations": [], "objective": []}
        self._diverged = False
        self._started, self._unclocked = time.perf_counter(), 0.0
        self._record(problem.start)

    def slopes(self, features: Any, labels: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.problem.slopes(self.logits(features, x), labels)

    def logits(self, features: Any, x: np.ndarray) -> np.ndarray:
        self._evaluations += features.shape[0]
        return features @ x

    def affords(self, evaluations: float) -> bool:
        """Whether the run is alive and has this many evaluations left."""
        return not self._diverged and self._evaluations + evaluations <= self._budget

    def stepped(self, point: Callable[[], np.ndarray]) -> None:
        """Count an iteration. `point` gives the iterate to report, if one is due."""
        self._iterations += 1
        done = self._curve["evaluations"][-1] * self._points // self._budget
        if self._evaluations * self._points // self._budget > done or self._iterations == 1:
            self._record(point())

    def finish(self, x: np.ndarray) -> dict[str, Any]:
        if not self._diverged:
            if self._iterations and self._curve["iterations"][-1] == self._iterations:
                # A method may end on an average of iterates, or on an earlier one.
                for values in self._curve.values():
                    values.pop()
            self._record(x)
        seconds = time.perf_counter() - self._started - self._unclocked
        objectives = self._curve["objective"]
        diverged = self._diverged or objectives[-1] > _DIVERGED_RATIO * objectives[0]
        final = {
            "objective": objectives[-1],
            "nonzeros": int(np.count_nonzero(x[: self.problem.penalised])),
            **self.problem.accuracies(x),
        }
        return {
            "diverged": diverged,
            **(dict.fromkeys(final) if diverged else final),
            "evaluations": self._evaluations,
            "seconds": seconds,
            "curve": self._curve,
        }

    def _record(self, x: np.ndarray) -> None:
        began = time.perf_counter()
        objective = self.problem.objective(x)
        if math.isfinite(objective) and np.abs(x).max() < _DIVERGED_WEIGHT:
            self._curve["evaluations"].append(self._evaluations)
            self._curve["iterations"].append(self._iterations)
            self._curve["objective"].append(objective)
        else:
            self._diverged = True
        self._unclocked += time.perf_counter() - began
