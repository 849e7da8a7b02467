"""Newton's method on the non-zero weights, where the objective is smooth.

A support is a mask of the weights' shape, which includes the intercepts.
"""

from typing import NamedTuple

import numpy as np
import torch

from ..prox import L1
from ..prox._separable import Symmetric
from ._problem import Problem, chances, losses

# Beyond this many non-zeros, a Hessian costs more than it brings.
LARGEST_SUPPORT = 300
FREE = L1(0)
# Keeps a Hessian invertible when features repeat each other.
DAMPING = 1e-9
_STEPS, _RETREATS, _LONGEST_MOVE = 50, 8, 8


class Expansion(NamedTuple):
    loss: float
    gradient: np.ndarray
    hessian: np.ndarray


class Refit(NamedTuple):
    weights: np.ndarray
    objective: float


class Restricted:
    """The loss as a function of the weights of one support, as a vector."""

    def __init__(self, problem: Problem, support: np.ndarray) -> None:
        self._problem, self._support = problem.restricted(support)
        self.is_coefficient = np.nonzero(support)[1] < problem.shape[1]

    def expansion(self, values: np.ndarray, *, is_cautious: bool = False) -> Expansion:
        weights = np.zeros(self._support.shape)
        weights[self._support] = values
        logit_of, column_of = np.nonzero(self._support)
        ridge = self._problem.ridge[column_of]
        loss, gradient, hessian = ridge @ values**2 / 2, ridge * values, np.diag(ridge + DAMPING)
        for rows in self._problem.chunks(min(weights.size, 64)):
            part = self._problem.rows(rows)
            features, shares = part.features(), part.shares[:, None] / self._problem.n
            logits = features @ weights.T
            p = chances(logits)
            loss += losses(logits, part.targets) @ shares[:, 0]
            gradient += (((p - part.targets) * shares).T @ features)[self._support]
            bends = cautious_curvatures(p, part.targets) if is_cautious else p * (1 - p)
            if len(weights) == 1:
                features *= np.sqrt(bends * shares)
                hessian += (features.T @ features)[np.ix_(column_of, column_of)]
            else:
                entries = features[:, column_of] * np.sqrt(shares)
                likely, own = entries * p[:, logit_of], entries * (bends + p * p)[:, logit_of]
                hessian += (logit_of[:, None] == logit_of) * (own.T @ entries) - likely.T @ likely
        return Expansion(loss, gradient, hessian)


def cautious_curvatures(p: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The loss of a confident mistake hardly bends, so its true curvature promises endless gain."""
    return np.maximum(p * (1 - p), np.abs(p - targets) / _LONGEST_MOVE)


def prices(penalty: Symmetric, values: np.ndarray) -> np.ndarray:
    return penalty._rho(torch.from_numpy(np.abs(values))).numpy()


def is_free(penalty: Symmetric) -> bool:
    return not prices(penalty, np.ones(1)).any()


def slopes(penalty: Symmetric, values: np.ndarray) -> np.ndarray:
    """Of the penalty; 0 where it has none."""
    found = penalty._slope(torch.from_numpy(np.abs(values))).numpy()
    return np.nan_to_num(found, posinf=0) * np.sign(values)


def support_of(problem: Problem, weights: np.ndarray) -> np.ndarray:
    support = weights != 0
    support[:, -1] = problem.has_intercept
    return support


def refit(
    problem: Problem, penalty: Symmetric, start: np.ndarray, tol: float, to_beat: float = np.inf
) -> Refit:
    """A weight that the penalty drives to zero stays there.

    It gives up once it is clear that it will not beat an objective.
    """
    support = support_of(problem, start)
    restricted, values = Restricted(problem, support), start[support]
    is_priced = restricted.is_coefficient & (not is_free(penalty))

    def measured(values: np.ndarray) -> tuple[Expansion, float]:
        expansion = restricted.expansion(values)
        return expansion, expansion.loss + prices(penalty, values[is_priced]).sum()

    here, objective = measured(values)
    for _ in range(_STEPS):
        slope = (here.gradient + slopes(penalty, values) * is_priced) * ((values != 0) | ~is_priced)
        if np.linalg.norm(slope) <= tol:
            break
        move = _move(_bent(here.hessian, penalty, values * is_priced), slope, values, is_priced)
        saving = (prices(penalty, values) - prices(penalty, values + move)) @ is_priced
        if objective + 2 * min(slope @ move, here.gradient @ move - saving) > to_beat:
            break
        # Where the loss is flat, a full step may be far too long.
        move *= _LONGEST_MOVE / max(np.abs(move).max(), _LONGEST_MOVE)
        for _ in range(_RETREATS):
            if (there := measured(values + move))[1] < objective:
                break
            move /= 4
        else:
            break
        values, (here, objective) = values + move, there
    weights = np.zeros_like(start)
    weights[support] = values
    return Refit(weights, objective)


def _bent(hessian: np.ndarray, penalty: Symmetric, values: np.ndarray) -> np.ndarray:
    """With the penalty's own curvature, as long as the sum is positive definite."""
    nudge = 1e-6 * values
    change = slopes(penalty, values + nudge) - slopes(penalty, values)
    bent = hessian + np.diag(change / np.where(nudge == 0, 1, nudge))
    try:
        np.linalg.cholesky(bent)
    except np.linalg.LinAlgError:
        return hessian
    return bent


def _move(
    hessian: np.ndarray, slope: np.ndarray, values: np.ndarray, is_priced: np.ndarray
) -> np.ndarray:
    """Towards the quadratic model's minimum. A priced weight that reaches zero is held there."""
    move, may_move = np.zeros_like(values), (values != 0) | ~is_priced
    while True:
        step = np.zeros_like(values)
        rest = (slope + hessian @ move)[may_move]
        step[may_move] = -np.linalg.solve(hessian[np.ix_(may_move, may_move)], rest)
        crossing = np.flatnonzero(is_priced & may_move & (values * (values + move + step) < 0))
        if not len(crossing):
            return move + step
        shares = -(values + move)[crossing] / step[crossing]
        first = crossing[shares.argmin()]
        move += shares.min() * step
        move[first], may_move[first] = -values[first], False
