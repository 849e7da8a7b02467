"""Fit under a penalty: SARAH finds the support, and it is then polished."""

import math
from typing import Any

import numpy as np

from ..prox import L1, Group, Penalty, Sparsity
from ..prox._separable import Symmetric
from ._counted import SELECTION_STEPS, with_nonzeros
from ._descent import Fit, descend, objective, sampled, select
from ._exchange import exchanged
from ._large_refit import large_refit
from ._lasso import lasso_minimum, suits
from ._problem import Problem, chances
from ._refit import FREE, LARGEST_SUPPORT, refit

_FIRST_LOOPS = 6
# How many numbers of slices are tried as a start, and how closely each is fitted.
_SIZES, _ROUGH = 10, 1e-2
# Beyond this many features, SARAH searches for the lasso among only some of them.
_WIDE = 1 << 12
# For the lasso, SARAH takes so many steps on about so many examples before Newton's method.
_LASSO_STEPS, _LASSO_EXAMPLES = 12, 1 << 12
_EXAMPLES_PER_START = 4
_SHARE_OF_STRENGTH, _TINY = 0.01, 1 << 14


def tolerance(penalty: Penalty | None, tol: float) -> float:
    """A gradient within a wide `tol` would not show whether a weaker penalty has done its work."""
    strength = getattr(getattr(penalty, "penalty", penalty), "lam", 0)
    return min(tol, _SHARE_OF_STRENGTH * strength) if strength else tol


def with_penalty(
    problem: Problem,
    penalty: Penalty,
    tol: float,
    loops: int,
    seed: int,
    start: np.ndarray | None = None,
) -> Fit:
    """A `start` is nearly right already."""
    if isinstance(penalty, Sparsity):
        size = math.prod(problem.shape)
        if nonzeros := size - penalty._zeros(size):
            return with_nonzeros(problem, nonzeros, tol, loops, seed)
    weights, taken = problem.zeros() if start is None else start, 0
    if _is_sliced(penalty) and not weights[:, :-1].any():
        weights = _best_slices(problem, penalty, tol, seed)
    if isinstance(penalty, L1) and penalty.lam and suits(problem):
        if start is None:
            sample = sampled(problem, _LASSO_EXAMPLES, seed)
            found = descend(sample, penalty, weights, 0, 1, seed, _LASSO_STEPS).weights
            weights, taken = _thinned(problem, found), 1
        # Where it costs nothing, the minimum is made exact enough not to depend on the seed.
        goal = tol * (1e-6 if problem.data.size * problem.shape[0] <= _TINY else 1)
        weights = lasso_minimum(problem, penalty.lam, weights, goal)
        if (fit := descend(problem, penalty, weights, tol, 0, seed)).distance <= tol or loops == 1:
            return fit._replace(loops=taken)
    elif isinstance(penalty, L1) and penalty.lam and problem.shape[1] > _WIDE:
        weights, taken = _on_working_sets(problem, penalty, weights, tol, loops, seed)
        if (fit := descend(problem, penalty, weights, tol, 0, seed)).distance <= tol:
            return fit._replace(loops=taken)
    return _in_rounds(problem, penalty, weights, tol, loops, seed, taken)


def _thinned(problem: Problem, weights: np.ndarray) -> np.ndarray:
    """Only the largest coefficients. With about as many as examples the Hessian would be singular,
    and Newton's method would drop them one at a time."""
    most = np.count_nonzero(problem.shares) // _EXAMPLES_PER_START
    kept = weights.copy()
    kept[:, :-1].flat[np.argsort(-np.abs(weights[:, :-1]), axis=None)[most:]] = 0
    return kept


def _on_working_sets(
    problem: Problem, penalty: L1, weights: np.ndarray, tol: float, loops: int, seed: int
) -> tuple[np.ndarray, int]:
    """A step costs as much as the problem is wide. So SARAH searches among the features with the
    steepest gradients, and the refits then take in any others that are needed."""
    slopes = np.abs(problem.gradient(weights, chances(problem.logits(weights))))
    steepest = np.argsort(-slopes[:, :-1].max(axis=0), kind="stable")[: _WIDE // 2]
    working = weights != 0
    working[:, steepest] = True
    part, _ = problem.restricted(working)
    columns, found = np.append(np.flatnonzero(working[:, :-1].any(axis=0)), -1), problem.zeros()
    fit = descend(part, penalty, weights[:, columns], tol, min(_FIRST_LOOPS // 3, loops), seed)
    found[:, columns] = fit.weights
    return large_refit(problem, penalty, found, tol), fit.loops


def _in_rounds(
    problem: Problem,
    penalty: Penalty,
    weights: np.ndarray,
    tol: float,
    loops: int,
    seed: int,
    taken: int,
) -> Fit:
    """Rounds of SARAH, each twice as long as the last."""
    while True:
        length = min(taken + _FIRST_LOOPS, loops - taken)
        fit = descend(problem, penalty, weights, tol, length, seed + taken)
        weights, taken = fit.weights, taken + max(fit.loops, 1)
        if _is_sliced(penalty) or isinstance(penalty, Symmetric):
            weights = _polished(problem, penalty, weights, tol, seed)
            fit = descend(problem, penalty, weights, tol, 0, seed)
        if fit.distance <= tol or taken >= loops:
            return fit._replace(loops=taken)


def _is_sliced(penalty: Penalty) -> bool:
    return isinstance(penalty, Group) and not isinstance(penalty.penalty, L1)


def _best_slices(problem: Problem, penalty: Any, tol: float, seed: int) -> np.ndarray:
    """A start for a non-convex `Group`, from whose zeros small steps would not get away."""

    def refitted(zeros: float) -> np.ndarray:
        chosen = select(problem, zeros, SELECTION_STEPS // 2, seed, penalty.dim)
        return large_refit(problem, FREE, chosen, max(tol, _ROUGH))

    if isinstance(penalty.penalty, Sparsity):
        return refitted(penalty.penalty.fraction)
    count, best = problem.shape[penalty.dim], problem.zeros()
    for kept in np.unique(np.geomspace(1, count, _SIZES).round()):
        best = _better(problem, penalty, best, refitted(1 - kept / count))
    return best


def _better(problem: Problem, penalty: Penalty, *choices: np.ndarray) -> np.ndarray:
    return min(choices, key=lambda weights: objective(problem, penalty, weights))


def _polished(
    problem: Problem, penalty: Penalty, weights: np.ndarray, tol: float, seed: int
) -> np.ndarray:
    if not isinstance(penalty, Symmetric):
        # This helps where the penalty has gone flat.
        return _better(problem, penalty, weights, large_refit(problem, FREE, weights, tol))
    if np.count_nonzero(weights) > LARGEST_SUPPORT:
        weights = large_refit(problem, penalty, weights, tol)
    if np.count_nonzero(weights) > LARGEST_SUPPORT:
        return weights
    # A convex problem has no better support for exchanges to find.
    if isinstance(penalty, L1):
        return refit(problem, penalty, weights, tol).weights
    return exchanged(problem, penalty, weights, LARGEST_SUPPORT, tol, seed)


def followed(
    problem: Problem, penalty: Penalty, start: np.ndarray, tol: float, loops: int, seed: int
) -> np.ndarray:
    """The weights under a penalty, from those under a slightly stronger one."""
    if isinstance(penalty, L1) and suits(problem):
        start = lasso_minimum(problem, penalty.lam, start, tol)
    if not isinstance(penalty, Symmetric):
        return with_penalty(problem, penalty, tol, min(loops, _FIRST_LOOPS), seed, start).weights
    if isinstance(penalty, L1) or np.count_nonzero(start) >= LARGEST_SUPPORT:
        return large_refit(problem, penalty, start, tol)
    return exchanged(problem, penalty, start, LARGEST_SUPPORT, tol, None)
