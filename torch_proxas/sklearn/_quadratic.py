"""Exchanges of weights on a quadratic model of the loss, where each has a closed form."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from ..prox._separable import Symmetric
from ._refit import DAMPING, prices, slopes

LEAST_GAIN = 1e-7
_MOST_SWAPS = 20


@dataclass(frozen=True)
class Quadratic:
    """At values that are stationary on their support. The zeros are candidates to enter it."""

    values: np.ndarray
    # That of the objective, and so 0 on the support.
    gradient: np.ndarray
    hessian: np.ndarray
    is_coefficient: np.ndarray
    penalty: Symmetric
    # The most coefficients that a support may have.
    most: int
    # Of the loss, since the values at which the model was made.
    change: float = 0.0

    @property
    def is_in(self) -> np.ndarray:
        return (self.values != 0) | ~self.is_coefficient

    def at(self, values: np.ndarray) -> Self:
        move = values - self.values
        gradient = self.gradient + self.hessian @ move
        change = self.change + (self.gradient + gradient) @ move / 2
        return replace(self, values=values, gradient=gradient, change=change)

    def exchanges(self) -> Iterator[np.ndarray]:
        """The values after one weight has left, one has entered, or both; the best first."""
        is_in, hessian, penalty = self.is_in, self.hessian, self.penalty
        inside, inverse = self.values[is_in], np.linalg.inv(hessian[np.ix_(is_in, is_in)])
        # For each candidate: how the others make up for it, and what curvature is then left.
        across = hessian[np.ix_(is_in, ~is_in)]
        shifts = inverse @ across
        left = (np.diag(hessian)[~is_in] - (across * shifts).sum(axis=0)).clip(DAMPING)
        alone, additions = self._additions(left)
        # A last column stands for no candidate, and a last row for no weight leaving.
        shifts, left = np.pad(shifts, ((0, 0), (0, 1))), np.append(left, np.inf)
        slope = np.append(self.gradient[~is_in], 0)
        # For each pair: the weight once the candidate is in, and the force that brings it to 0.
        moved = inside[:, None] + shifts * slope / left
        forces = moved / (np.diag(inverse)[:, None] + shifts**2 / left)
        entering = (forces * shifts - slope) / left
        changes = (moved * forces - slope**2 / left) / 2 + prices(penalty, entering)
        changes += slopes(penalty, inside)[:, None] * moved - prices(penalty, inside)[:, None]
        changes[~self.is_coefficient[is_in]] = np.inf
        changes = np.vstack([changes, np.append(additions, np.inf)])
        for position in np.argsort(changes, axis=None)[: np.isfinite(changes).sum()]:
            leaves, enters = divmod(position, len(left))
            outside, rest = np.zeros(len(left)), inside.copy()
            if leaves < len(inside):
                outside[enters] = entering[leaves, enters]
                rest -= forces[leaves, enters] * inverse[leaves]
            else:
                outside[enters] = alone[enters]
            rest -= shifts[:, enters] * outside[enters]
            rest[leaves : leaves + 1] = 0
            values = self.values.copy()
            values[is_in], values[~is_in] = rest, outside[:-1]
            yield values

    def _additions(self, curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each candidate that enters alone: its value, and the change of objective."""
        slope, steps = self.gradient[~self.is_in], 1 / curvatures
        values = self.penalty.prox(
            torch.from_numpy(-slope * steps), torch.from_numpy(steps)
        ).numpy()
        changes = (slope + curvatures * values / 2) * values + prices(self.penalty, values)
        has_room = (self.is_in & self.is_coefficient).sum() < self.most
        return values, np.where(has_room & (values != 0), changes, np.inf)

    def rebuilt(self, allowed: np.ndarray) -> Self:
        """All that are allowed enter, the least useful leave, and exchanges follow while they pay.

        That finds features which help only together. It ignores the penalty.
        """
        allowed = allowed | ~self.is_coefficient
        inverse = np.linalg.inv(self.hessian[np.ix_(allowed, allowed)])
        kept = inverse @ (self.hessian @ self.values - self.gradient)[allowed]
        may_leave = self.is_coefficient[allowed]
        while may_leave.sum() > self.most:
            choices = np.flatnonzero(may_leave)
            leaves = choices[np.argmin(kept[choices] ** 2 / inverse.diagonal()[choices])]
            column = inverse[leaves] / inverse[leaves, leaves]
            kept -= kept[leaves] * column
            inverse -= np.outer(column, inverse[leaves])
            may_leave[leaves] = False
        values = np.zeros_like(self.values)
        values[allowed] = kept * (may_leave | ~self.is_coefficient[allowed])
        best = self.at(values)
        for _ in range(_MOST_SWAPS):
            other = best.at(next(best.exchanges(), best.values))
            if not other.change < best.change - LEAST_GAIN:
                break
            best = other
        return best
