"""The relaxed lasso's second fit: the coefficients that the lasso chose, with less shrinking.

The strength that keeps useless features out is more than the useful ones need.
"""

import numpy as np

from ..prox import L1
from ._descent import Fit
from ._large_refit import signed_minimum
from ._problem import Problem, chances
from ._refit import LARGEST_SUPPORT, refit, support_of

_PASSES = 10


def relaxed(problem: Problem, lam: float, chosen: np.ndarray, tol: float) -> Fit:
    """The minimum under L1 of this strength, among weights with the zeros and signs of `chosen`.
    More weights may become zero. At a strength of 0, the signs are free."""
    support, tangent, weights = support_of(problem, chosen), lam * np.sign(chosen), chosen
    tangent[:, -1] = 0
    if support.sum() <= LARGEST_SUPPORT:
        weights = refit(problem, L1(lam), chosen, tol).weights
    for number in range(_PASSES + 1):
        slope = problem.gradient(weights, p := chances(problem.logits(weights))) + tangent
        is_held = (weights == 0) & (slope * tangent > 0)
        distance = float(np.linalg.norm(slope[support & ~is_held]))
        if distance <= tol or number == _PASSES:
            break
        weights = signed_minimum(problem, support, weights, p, tangent[support], tol)
    return Fit(weights, distance, 0)
