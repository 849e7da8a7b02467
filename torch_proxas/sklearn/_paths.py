"""Solve a run of ever denser problems, each from the solution of the one before."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..prox import Penalty
from ._counted import grown, unpenalised
from ._penalised import followed, tolerance, with_penalty
from ._problem import Problem, chances
from ._relaxed import relaxed
from ._task import Standardised

_MOST_COUNT, _COUNT_GROWTH, _STRENGTHS = 256, 1.4, 20
# The weakest strength as a share of the strongest, with more examples than weights and with fewer.
_RANGE, _WIDE_RANGE = 1e-4, 1e-2
# With weak features, the first points may all score worse than the empty model.
_NOISY_POINTS = 6
# Scores need less precision than a final model.
_PATH_TOLERANCE = 1e-4
# For each point of a path, the weights under each ridge.
_Solutions = Iterator[list[np.ndarray]]


class Path(NamedTuple):
    """Numbers of non-zeros or penalties, the sparsest first, and the ridges to try with each."""

    points: Sequence[Any]
    ridges: Sequence[float]
    # After so many points, it may end once the score stops improving.
    least: float = math.inf
    relax: float = 0.0

    @property
    def is_counted(self) -> bool:
        return not isinstance(self.points[0], Penalty)

    def params(self) -> list[dict[str, Any]]:
        """For each point and ridge, the arguments of `SparseClassifier`."""
        key = "nonzeros" if self.is_counted else "penalty"
        rest = {"relax": self.relax} if self.relax else {}
        return [{key: x, "ridge": float(y), **rest} for x in self.points for y in self.ridges]

    def solutions(self, own: Standardised, tol: float, loops: int, seed: int) -> _Solutions:
        problems = [own.with_ridge(ridge) for ridge in self.ridges]
        tol = max(tol, _PATH_TOLERANCE) * own.spread
        if self.is_counted:
            return _along_counts(problems, self.points, tol, seed)
        if not self.relax:
            return _along_penalties(problems, self.points, tol, loops, seed)
        lassos = _along_penalties([own.with_ridge(0)], self.points, tol, loops, seed)
        return (
            [relaxed(x, (1 - self.relax) * point.lam, chosen, tol).weights for x in problems]
            for point, (chosen,) in zip(self.points, lassos, strict=True)
        )


def _along_counts(
    problems: list[Problem], counts: Sequence[int], tol: float, seed: int
) -> _Solutions:
    # The support depends little on the ridge, so the middle one's serves them all.
    middle = problems[len(problems) // 2]
    # A path of several points starts from nothing, and a single one needs a whole search.
    chosen = middle.zeros() if len(counts) > 1 else None
    for count in counts:
        chosen = grown(middle, min(count, math.prod(middle.shape)), chosen, tol, seed)
        yield [unpenalised(problem, chosen, tol) for problem in problems]


def _along_penalties(
    problems: list[Problem], penalties: Sequence[Penalty], tol: float, loops: int, seed: int
) -> _Solutions:
    first, near = problems[0], problems[0].zeros()
    if len(penalties) == 1:
        near = with_penalty(first, penalties[0], tolerance(penalties[0], tol), loops, seed).weights
    found: list[np.ndarray] = []
    for penalty in penalties:
        last, found = found, []
        for number, problem in enumerate(problems):
            # At the first point, each ridge starts from the one before it.
            start = last[number] if last else near
            near = followed(problem, penalty, start, tolerance(penalty, tol), loops, seed)
            found.append(near)
        yield found


def counts_for(problem: Problem, most: int) -> list[int]:
    most = max(min(most, problem.shape[0] * problem.n // 2, _MOST_COUNT), 1)
    steps = math.ceil(math.log(most) / math.log(_COUNT_GROWTH)) + 1
    return sorted({round(count) for count in np.geomspace(most, 1, steps)})


def path_for(problem: Problem, family: Callable[[float], Penalty], ridges: Sequence[float]) -> Path:
    """From just above the strength at which a first weight leaves zero."""
    rates = problem.shares @ problem.targets / problem.n
    blank = chances(0.0 * problem.targets)
    if problem.has_intercept:
        blank = np.broadcast_to(rates, blank.shape)
    curvatures = problem.curvatures(blank * (1 - blank))[:, :-1].max(axis=0)
    step = 1 / max(curvatures.max(), 1e-12)
    moved = torch.from_numpy(-step * problem.gradient(problem.zeros(), blank)[:, :-1])
    low, high = -30.0, 30.0
    for _ in range(20):
        middle = (low + high) / 2
        if family(math.exp(middle)).prox(moved, step).any():
            low = middle
        else:
            high = middle
    is_tall = np.count_nonzero(problem.shares) > problem.shape[1]
    fall = math.log(_RANGE if is_tall else _WIDE_RANGE) / _STRENGTHS
    # Without standardising, a feature of small values gets its chance only at a weak strength.
    smallest = (step * curvatures).min(where=curvatures > 0, initial=1)
    extra = min(int(math.log(smallest) / 2 / fall), 2 * _STRENGTHS)
    strengths = 1.01 * np.exp(high + fall * np.arange(_STRENGTHS + extra + 1))
    return Path([family(float(f"{x:.3g}")) for x in strengths], ridges, least=extra + _NOISY_POINTS)
