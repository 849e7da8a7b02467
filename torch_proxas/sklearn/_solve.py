"""The order of the work: our optimizers find the support, and it is then polished."""

import math

import numpy as np

from ..prox import L1, Penalty, Sparsity
from ..prox._separable import Symmetric
from ..sampling import IndependentSampler
from ._descent import ALONE, Fit, descend, select
from ._exchange import exchanged
from ._large_refit import large_refit
from ._problem import Problem
from ._refit import refit

# Beyond this many non-zeros, a Hessian costs more than it brings.
_LARGEST_SUPPORT = 300
# The search for a support sees about this many examples for each weight in it, or the other figure.
_EXAMPLES_PER_WEIGHT, _LEAST_EXAMPLES = 1 << 12, 1 << 15
_FIRST_LOOPS, _FIRST_GUESS_STEPS, _SELECTION_STEPS = 6, 60, 400
_FREE = L1(0)


def with_penalty(problem: Problem, penalty: Penalty, tol: float, loops: int, seed: int) -> Fit:
    """Rounds of SARAH, each twice as long as the last."""
    weights, taken = problem.zeros(), 0
    while True:
        length = min(taken + _FIRST_LOOPS, loops - taken)
        fit = descend(problem, penalty, weights, tol, length, seed + taken)
        weights, taken = fit.weights, taken + max(fit.loops, 1)
        if isinstance(penalty, Symmetric):
            weights = _polished(problem, penalty, weights, tol, seed)
            fit = descend(problem, penalty, weights, tol, 0, seed)
        if fit.distance <= tol or taken >= loops:
            return fit._replace(loops=taken)


def _polished(
    problem: Problem, penalty: Symmetric, weights: np.ndarray, tol: float, seed: int
) -> np.ndarray:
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
    is_small = nonzeros <= _LARGEST_SUPPORT
    weights = select(sample, nonzeros, _FIRST_GUESS_STEPS if is_small else _SELECTION_STEPS, seed)
    if is_small:
        weights = exchanged(sample, _FREE, weights, nonzeros, tol, seed)
        weights = refit(problem, _FREE, weights, tol).weights
    else:
        weights = large_refit(problem, _FREE, weights, tol)
    return descend(problem, Sparsity(1 - nonzeros / size), weights, tol, loops, seed)


def _sample(problem: Problem, size: int, seed: int) -> Problem:
    """Drawn by the paper's L_i, so that it holds most examples of a rare feature."""
    if problem.n <= 2 * size:
        return problem
    scores = problem.squared_norms(np.ones((1, problem.shape[1] + 1)))[:, 0] * problem.shares
    sampler = IndependentSampler(scores, size, seed=seed, uniform_mix=0.5, **ALONE)
    return problem.drawn(np.sort(next(iter(sampler))), sampler.probabilities.numpy())
