"""The order of the work: our optimizers find the support, and it is then polished."""

import math
from typing import Any

import numpy as np

from .._linear._self_tuned import ALONE
from ..prox import L1, Group, Penalty, Sparsity
from ..prox._separable import Symmetric
from ..sampling import IndependentSampler
from ._descent import Fit, descend, objective, select
from ._exchange import exchanged
from ._large_refit import large_refit
from ._problem import Problem
from ._refit import refit

# Beyond this many non-zeros, a Hessian costs more than it brings.
_LARGEST_SUPPORT = 300
# The search for a support sees about this many examples for each weight in it, or the other figure.
_EXAMPLES_PER_WEIGHT, _LEAST_EXAMPLES = 1 << 12, 1 << 15
_FIRST_LOOPS, _FIRST_GUESS_STEPS, _SELECTION_STEPS = 6, 60, 400
# How many numbers of slices are tried as a start, and how closely each is fitted.
_SIZES, _ROUGH = 10, 1e-2
_FREE = L1(0)


def with_penalty(problem: Problem, penalty: Penalty, tol: float, loops: int, seed: int) -> Fit:
    """Rounds of SARAH, each twice as long as the last."""
    if isinstance(penalty, Sparsity):
        size = math.prod(problem.shape)
        if nonzeros := size - penalty._zeros(size):
            return with_nonzeros(problem, nonzeros, tol, loops, seed)
    is_sliced = isinstance(penalty, Group) and not isinstance(penalty.penalty, L1)
    weights, taken = _best_slices(problem, penalty, tol, seed) if is_sliced else problem.zeros(), 0
    while True:
        length = min(taken + _FIRST_LOOPS, loops - taken)
        fit = descend(problem, penalty, weights, tol, length, seed + taken)
        weights, taken = fit.weights, taken + max(fit.loops, 1)
        if is_sliced or isinstance(penalty, Symmetric):
            weights = _polished(problem, penalty, weights, tol, seed)
            fit = descend(problem, penalty, weights, tol, 0, seed)
        if fit.distance <= tol or taken >= loops:
            return fit._replace(loops=taken)


def _best_slices(problem: Problem, penalty: Any, tol: float, seed: int) -> np.ndarray:
    """A start for a non-convex `Group`, from whose zeros small steps would not get away."""

    def refitted(zeros: float) -> np.ndarray:
        chosen = select(problem, zeros, _SELECTION_STEPS // 2, seed, penalty.dim)
        return large_refit(problem, _FREE, chosen, max(tol, _ROUGH))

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
        return _better(problem, penalty, weights, large_refit(problem, _FREE, weights, tol))
    if np.count_nonzero(weights) > _LARGEST_SUPPORT:
        weights = large_refit(problem, penalty, weights, tol)
    if np.count_nonzero(weights) > _LARGEST_SUPPORT:
        return weights
    # A convex problem has no better support for exchanges to find.
    if isinstance(penalty, L1):
        return refit(problem, penalty, weights, tol).weights
    return exchanged(problem, penalty, weights, _LARGEST_SUPPORT, tol, seed)


def with_nonzeros(problem: Problem, nonzeros: int, tol: float, loops: int, seed: int) -> Fit:
    nonzeros = min(nonzeros, size := math.prod(problem.shape))
    sample = _sample(problem, max(_EXAMPLES_PER_WEIGHT * nonzeros, _LEAST_EXAMPLES), seed)
    is_small, zeros = nonzeros <= _LARGEST_SUPPORT, 1 - nonzeros / size
    weights = select(sample, zeros, _FIRST_GUESS_STEPS if is_small else _SELECTION_STEPS, seed)
    if is_small:
        weights = exchanged(sample, _FREE, weights, nonzeros, tol, seed)
        weights = refit(problem, _FREE, weights, tol).weights
    else:
        weights = large_refit(problem, _FREE, weights, tol)
    return descend(problem, Sparsity(zeros), weights, tol, loops, seed)


def _sample(problem: Problem, size: int, seed: int) -> Problem:
    """Drawn by the paper's L_i, so that it holds most examples of a rare feature."""
    if problem.n <= 2 * size:
        return problem
    scores = problem.squared_norms(np.ones((1, problem.shape[1] + 1)))[:, 0] * problem.shares
    sampler = IndependentSampler(scores, size, seed=seed, uniform_mix=0.5, **ALONE)
    indices, weights = next(iter(sampler)).arrays
    return problem.drawn(indices[order := indices.argsort()], weights[order])
