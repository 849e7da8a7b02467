"""A refit without a Hessian, for a large support.

With signs held and the penalty replaced by its tangent, which lies above it, the objective is
smooth within bounds, and L-BFGS-B can minimise it.
"""

import numpy as np
import torch
from scipy.optimize import Bounds, minimize

from ..prox._separable import Symmetric
from ._problem import Problem, chances
from ._refit import is_free, support_of

_PASSES, _ITERATIONS, _LEAST_CURVATURE = 20, 300, 1e-4


def large_refit(
    problem: Problem, penalty: Symmetric, weights: np.ndarray, tol: float
) -> np.ndarray:
    """Under a penalty, zeros whose gradient exceeds its slope take part too."""
    for _ in range(_PASSES):
        p = chances(problem.logits(weights))
        gradient = problem.gradient(weights, p)
        rates = penalty._slope(torch.from_numpy(np.abs(weights))).numpy().copy()
        rates[:, -1] = 0
        enters = (weights == 0) & (np.abs(gradient) > rates) & (not is_free(penalty))
        support = support_of(problem, weights) | enters
        signs = np.where(weights == 0, -np.sign(gradient), np.sign(weights))
        tangent = np.where(support & np.isfinite(rates), rates, 0) * signs
        if np.linalg.norm((gradient + tangent)[support]) <= tol:
            break
        weights = signed_minimum(problem, support, weights, p, tangent[support], tol)
    return weights


def signed_minimum(
    problem: Problem,
    support: np.ndarray,
    start: np.ndarray,
    p: np.ndarray,
    tangent: np.ndarray,
    tol: float,
) -> np.ndarray:
    """Of the loss plus `tangent` times the support's weights, none of which may have the opposite
    sign to its tangent. `p` holds the chances at the start."""
    units = problem.curvatures(p * (1 - p))[support].clip(_LEAST_CURVATURE) ** -0.5
    part, places = problem.restricted(support)
    weights = part.zeros()

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        weights[places] = scaled * units
        logits = part.logits(weights)
        gradient = part.gradient(weights, chances(logits))[places]
        value = part.loss(weights, logits) + tangent @ weights[places]
        return value, (gradient + tangent) * units

    bounds = Bounds(np.where(tangent > 0, 0, -np.inf), np.where(tangent < 0, 0, np.inf))
    options = {"maxiter": _ITERATIONS, "ftol": 0, "gtol": tol / np.linalg.norm(1 / units)}
    found = minimize(objective, start[support] / units, jac=True, bounds=bounds, options=options)
    result = np.zeros_like(start)
    result[support] = found.x * units
    return result
