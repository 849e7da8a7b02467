"""Fit a number of non-zeros: gradual pruning finds the support, and it is then polished."""

import math

import numpy as np

from ..prox import Sparsity
from ._descent import Fit, descend, sampled, select
from ._exchange import exchanged
from ._large_refit import large_refit
from ._problem import Problem
from ._refit import FREE, LARGEST_SUPPORT, refit

# The search for a support sees about this many examples for each weight in it, or the other figure.
_EXAMPLES_PER_WEIGHT, _LEAST_EXAMPLES = 1 << 12, 1 << 15
# Pruning takes fewer steps if exchanges will improve on its choice.
SELECTION_STEPS, _FIRST_GUESS_STEPS = 400, 60


def with_nonzeros(
    problem: Problem,
    nonzeros: int,
    tol: float,
    loops: int,
    seed: int,
    start: np.ndarray | None = None,
) -> Fit:
    """A `start` has the support already."""
    nonzeros = min(nonzeros, size := math.prod(problem.shape))
    chosen = grown(problem, nonzeros, None, tol, seed) if start is None else start
    weights = unpenalised(problem, chosen, tol)
    return descend(problem, Sparsity(1 - nonzeros / size), weights, tol, loops, seed)


def grown(
    problem: Problem, nonzeros: int, start: np.ndarray | None, tol: float, seed: int
) -> np.ndarray:
    """So many non-zeros, from a start with somewhat fewer, if there is one."""
    sample = sampled(problem, max(_EXAMPLES_PER_WEIGHT * nonzeros, _LEAST_EXAMPLES), seed)
    is_small, zeros = nonzeros <= LARGEST_SUPPORT, 1 - nonzeros / math.prod(problem.shape)
    if start is not None and is_small:
        return exchanged(sample, FREE, start, nonzeros, tol, None)
    weights = select(sample, zeros, _FIRST_GUESS_STEPS if is_small else SELECTION_STEPS, seed)
    return exchanged(sample, FREE, weights, nonzeros, tol, seed) if is_small else weights


def unpenalised(problem: Problem, weights: np.ndarray, tol: float) -> np.ndarray:
    """The best weights on the same support."""
    if np.count_nonzero(weights[:, :-1]) > LARGEST_SUPPORT:
        return large_refit(problem, FREE, weights, tol)
    return refit(problem, FREE, weights, tol).weights
