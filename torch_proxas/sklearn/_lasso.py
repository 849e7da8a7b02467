"""Finish the lasso by Newton's method on a working set.

That set is the support, and the zeros that most want to leave it. Only the Hessian is in float32,
so the minimum is as exact as the gradient.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ._problem import Problem, chances
from ._refit import Restricted, cautious_curvatures, support_of

_STEPS, _RETREATS, _LEAST_ENTRIES = 100, 30, 40
# The largest working set, for two classes on dense data and otherwise.
_MOST_DENSE, _MOST = 1000, 300
# A Hessian serves for another step if the last one cut the distance by this factor.
_FAST = 4
_DAMPING = 1e-6
# Beyond this distance from stationarity, there may be confident mistakes.
_FAR = 0.03


def suits(problem: Problem) -> bool:
    return _is_plain(problem) or problem.zeros().size <= _MOST


def lasso_minimum(problem: Problem, lam: float, start: np.ndarray, tol: float) -> np.ndarray:
    """It stops early if the working set grows too large."""
    prices = np.full(start.shape, lam)
    prices[:, -1] = 0
    weights, logits, hessian_at = start, problem.logits(start), _hessians(problem)
    working, hessian, last = np.zeros(start.shape, bool), np.zeros((0, 0)), np.inf

    def objective(weights: np.ndarray, logits: np.ndarray) -> float:
        return problem.loss(weights, logits) + (prices * np.abs(weights)).sum()

    value, length = objective(weights, logits), 0.0
    for _ in range(_STEPS):
        gradient = problem.gradient(weights, p := chances(logits))
        pulls = np.where(
            weights == 0, (np.abs(gradient) - prices).clip(0), gradient + prices * np.sign(weights)
        )
        if (distance := float(np.linalg.norm(pulls))) <= tol:
            break
        wanted = _working_set(problem, weights, pulls)
        if wanted.sum() > (_MOST_DENSE if _is_plain(problem) else _MOST):
            break
        if _FAST * distance > last or (wanted & ~working).any():
            working, hessian = wanted, hessian_at(weights, p, wanted, length < 1 or distance > _FAR)
        move, last = problem.zeros(), distance
        move[working] = (
            _model_minimum(hessian, gradient[working], weights[working], prices[working])
            - weights[working]
        )
        shift = problem.logits(move)
        for length in 0.5 ** np.arange(_RETREATS):
            new = objective(weights + length * move, logits + length * shift)
            # Near the minimum, a step gains less than rounding can show.
            if new <= value * (1 + 1e-14):
                break
        else:
            break
        weights, logits, value = weights + length * move, logits + length * shift, new
    return weights


def _is_plain(problem: Problem) -> bool:
    return problem.is_dense and problem.shape[0] == 1


def _working_set(problem: Problem, weights: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    support = support_of(problem, weights)
    pulls = np.where(support, 0, pulls)
    strongest = np.argsort(-pulls, axis=None)[: max(support.sum() // 2, _LEAST_ENTRIES)]
    support.flat[strongest[pulls.flat[strongest] > 0]] = True
    return support


def _hessians(problem: Problem) -> Callable[..., np.ndarray]:
    """A function of the weights, their chances, a working set, and whether to be cautious."""

    def general(
        weights: np.ndarray, _: np.ndarray, working: np.ndarray, is_cautious: bool
    ) -> np.ndarray:
        return (
            Restricted(problem, working)
            .expansion(weights[working], is_cautious=is_cautious)
            .hessian
        )

    if not _is_plain(problem):
        return general
    # With each feature in a row, a working set is quick to gather.
    blocks = [
        (rows, problem.rows(rows).features().astype(np.float32).T.copy())
        for rows in problem.chunks()
    ]

    def hessian(_: np.ndarray, p: np.ndarray, working: np.ndarray, is_cautious: bool) -> np.ndarray:
        bends = cautious_curvatures(p, problem.targets) if is_cautious else p * (1 - p)
        bends = bends[:, 0] * problem.shares
        # Tiny numbers are slow in float32, and could all vanish.
        unit = max(bends.mean(), np.finfo(float).tiny)
        roots = np.sqrt((bends / unit).clip(1e-10)).astype(np.float32)
        total = np.zeros((working.sum(), working.sum()))
        for rows, block in blocks:
            part = block[working[0]]
            part *= roots[rows]
            total += part @ part.T
        total *= unit / problem.n
        return total + np.diag(problem.ridge[working[0]] + _DAMPING * total.diagonal())

    return hessian


def _model_minimum(
    hessian: np.ndarray, gradient: np.ndarray, start: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Of the quadratic model plus the penalty, by an active set: solve with the signs held, let go
    of weights that cross zero, and take in zeros whose slope exceeds their price."""

    def model(x: np.ndarray) -> float:
        return (gradient + hessian @ (x - start) / 2) @ (x - start) + prices @ np.abs(x)

    x, signs, is_settled = start.copy(), np.sign(start), False
    active = (x != 0) | (prices == 0)
    for _ in range(10 * len(x)):
        slope = gradient + hessian @ (x - start)
        if is_settled:
            if not (enters := ~active & (np.abs(slope) > prices * (1 + 1e-10))).any():
                break
            signs[enters], active = -np.sign(slope[enters]), active | enters
        step = np.zeros_like(x)
        step[active] = -_solved(hessian[active][:, active], (slope + prices * signs)[active])
        crosses = active & (prices > 0) & (signs * (x + step) < 0)
        if is_settled := not crosses.any():
            x += step
        elif (crosses & (x == 0)).any():
            active &= ~crosses | (x != 0)
        else:
            lengths = np.where(crosses, -x, np.inf) / np.where(crosses, step, 1)
            nearest = np.where(lengths == lengths.min(), 0, x + lengths.min() * step)
            x = min(nearest, np.where(crosses, 0, x + step), key=model)
            active &= ~crosses | (x != 0)
    return x


def _solved(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    try:
        return cho_solve(cho_factor(matrix, check_finite=False), vector, check_finite=False)
    except LinAlgError:  # Rounding has hidden the damping of features that repeat each other.
        damping = 100 * _DAMPING * matrix.diagonal() + 1e-12 * matrix.diagonal().max(initial=1e-200)
        return np.linalg.solve(matrix + np.diag(damping), vector)
