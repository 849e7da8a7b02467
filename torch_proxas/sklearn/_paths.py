"""Solve a run of ever denser problems, each from the solution of the one before."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..prox import Penalty
from ._problem import Problem, chances
from ._solve import followed, grown, tolerance, unpenalised, with_penalty
from ._task import Standardised

_MOST_COUNT, _COUNT_GROWTH, _STRENGTHS = 256, 1.4, 20
# The weakest strength as a share of the strongest, with more examples than weights and with fewer.
_RANGE, _WIDE_RANGE = 1e-4, 1e-2
# Scores need less precision than a final model.
_PATH_TOLERANCE = 1e-4


class Path(NamedTuple):
    """Numbers of non-zeros or penalties, the sparsest first, and the ridges to try with each."""

    points: Sequence[int] | Sequence[Penalty]
    ridges: Sequence[float]

    @property
    def is_counted(self) -> bool:
        return not isinstance(self.points[0], Penalty)

    def solutions(
        self, own: Standardised, tol: float, loops: int, seed: int
    ) -> Iterator[list[np.ndarray]]:
        """For each point, the weights under each ridge."""
        problems, tol = (
            list(map(own.with_ridge, self.ridges)),
            max(tol, _PATH_TOLERANCE) * own.spread,
        )
        found: list[np.ndarray] = []
        # A path of several points starts from nothing, and a single one needs a whole search.
        start = problems[0].zeros() if len(self.points) > 1 else None
        for point in self.points:
            if isinstance(point, Penalty):
                close, starts, found = tolerance(point, tol), found, []
                for number, problem in enumerate(problems):
                    near = starts[number] if starts else found[-1] if found else start
                    found.append(
                        with_penalty(problem, point, close, loops, seed).weights
                        if near is None
                        else followed(problem, point, near, close, loops, seed)
                    )
            else:
                # The support depends little on the ridge, so the middle one's serves them all.
                count = min(point, math.prod(problems[0].shape))
                start = grown(problems[len(problems) // 2], count, start, tol, seed)
                found = [unpenalised(problem, start, tol) for problem in problems]
            yield found


def counts_for(problem: Problem) -> list[int]:
    most = min(math.prod(problem.shape), problem.shape[0] * problem.n // 2, _MOST_COUNT)
    steps = math.ceil(math.log(most) / math.log(_COUNT_GROWTH)) + 1
    return sorted({round(count) for count in np.geomspace(most, 1, steps)})


def strengths_for(problem: Problem, family: Callable[[float], Penalty]) -> list[Penalty]:
    """From about the strength at which a first weight leaves zero."""
    rates = problem.shares @ problem.targets / problem.n
    blank = (
        np.broadcast_to(rates, problem.targets.shape)
        if problem.has_intercept
        else chances(0.0 * problem.targets)
    )
    step = 1 / max(problem.curvatures(blank * (1 - blank))[:, :-1].max(), 1e-12)
    moved = torch.from_numpy(-step * problem.gradient(problem.zeros(), blank)[:, :-1])
    low, high = -30.0, 30.0
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if family(math.exp(middle)).prox(moved, step).any() else (low, middle)
        )
    least = _RANGE if np.count_nonzero(problem.shares) > problem.shape[1] else _WIDE_RANGE
    return [
        family(float(f"{math.exp(high) * x:.3g}"))
        for x in np.geomspace(1, least, _STRENGTHS + 1)[1:]
    ]
