"""Exchanges of weights on a quadratic model of the loss, where each has a closed form."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from ..prox._separable import Symmetric
from ._refit import DAMPING, prices, slopes

LEAST_GAIN = 1e-6
_MOST_SWAPS, _LARGEST_ENTRY = 20, 4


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

    @functools.cached_property
    def _elimination(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The support's inverse Hessian; and for each candidate, how the support makes up for
        it and what curvature is then left."""
        is_in = self.is_in
        inverse = np.linalg.inv(self.hessian[np.ix_(is_in, is_in)])
        across = self.hessian[np.ix_(is_in, ~is_in)]
        shifts = inverse @ across
        left = self.hessian.diagonal()[~is_in] - (across * shifts).sum(axis=0)
        # A feature that the support can make up for entirely would enter without limit.
        return inverse, shifts, left.clip(DAMPING + np.abs(self.gradient[~is_in]) / _LARGEST_ENTRY)

    def additions(self) -> Iterator[np.ndarray]:
        """The values after the candidates that pay have entered: all, then ever fewer."""
        _, shifts, left = self._elimination
        slope, is_in = self.gradient[~self.is_in], self.is_in
        alone = self.penalty.prox(torch.tensor(-slope / left), torch.tensor(1 / left)).numpy()
        changes = (slope + left * alone / 2) * alone + prices(self.penalty, alone)
        room = self.most - (is_in & self.is_coefficient).sum()
        count = min((changes < -LEAST_GAIN).sum(), room)
        while count > 0:
            chosen, values = np.argsort(changes)[:count], self.values.copy()
            values[np.flatnonzero(~is_in)[chosen]] = alone[chosen]
            values[is_in] -= shifts[:, chosen] @ alone[chosen]
            yield values
            count //= 3 if count > 2 else 2

    def exchanges(self) -> Iterator[np.ndarray]:
        """The values after one weight has left, for the best candidate or none; the best first."""
        is_in, penalty = self.is_in, self.penalty
        inside, (inverse, shifts, left) = self.values[is_in], self._elimination
        # A last column stands for no candidate.
        shifts, left = np.pad(shifts, ((0, 0), (0, 1))), np.append(left, np.inf)
        slope = np.append(self.gradient[~is_in], 0)
        # For each pair: the weight once the candidate is in, and the force that brings it to 0.
        moved = inside[:, None] + shifts * slope / left
        forces = moved / (inverse.diagonal()[:, None] + shifts**2 / left)
        entering = (forces * shifts - slope) / left
        changes = (moved * forces - slope**2 / left) / 2 + prices(penalty, entering)
        changes += slopes(penalty, inside)[:, None] * moved - prices(penalty, inside)[:, None]
        order = np.argsort(changes.min(axis=1))
        for leaves in order[self.is_coefficient[is_in][order]]:
            enters, outside = changes[leaves].argmin(), np.zeros(len(left))
            outside[enters] = entering[leaves, enters]
            rest = inside - forces[leaves, enters] * inverse[leaves] - shifts @ outside
            rest[leaves] = 0
            values = self.values.copy()
            values[is_in], values[~is_in] = rest, outside[:-1]
            yield values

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
