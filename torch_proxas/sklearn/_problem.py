"""Logistic regression on standardised features, which are never built: sparse data stays sparse."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax

# Of a matrix, about this many entries are copied at a time.
_CHUNK = 1 << 17


@dataclass(frozen=True)
class Problem:
    """The features are (data - centre) / scale. Weights have a row for each logit, which is one
    for two classes, and a last column for the intercept."""

    data: Any
    # For each example and logit, 1 if that is its class.
    targets: np.ndarray
    # Each example's weight in the mean loss. They average 1.
    shares: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    has_intercept: bool
    # For each column of the weights, the curvature that the ridge adds.
    ridge: np.ndarray

    @property
    def n(self) -> int:
        return self.data.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self.targets.shape[1], self.data.shape[1]

    def zeros(self) -> np.ndarray:
        return np.zeros((self.shape[0], self.shape[1] + 1))

    def rows(self, which: np.ndarray | slice) -> Self:
        is_gather = self.is_dense and isinstance(which, np.ndarray)
        data = self.data.take(which, axis=0) if is_gather else self.data[which]
        return replace(self, data=data, targets=self.targets[which], shares=self.shares[which])

    def drawn(self, which: np.ndarray, weights: np.ndarray) -> Self:
        """These rows, weighted so that their mean loss is an unbiased estimate of the whole."""
        part = self.rows(which)
        return replace(part, shares=part.shares * part.n * weights)

    def restricted(self, support: np.ndarray) -> tuple[Self, np.ndarray]:
        """The problem in the features that a mask of the weights uses, and that mask in it."""
        which = np.flatnonzero(support[:, :-1].any(axis=0))
        data = self.data.take(which, axis=1) if self.is_dense else self.data[:, which]
        part = replace(self, data=data, centre=self.centre[which], scale=self.scale[which])
        columns = np.append(which, -1)
        return replace(part, ridge=self.ridge[columns]), support[:, columns]

    @property
    def is_dense(self) -> bool:
        return isinstance(self.data, np.ndarray)

    def chunks(self, width: int | None = None) -> list[slice]:
        """Runs of rows that are small enough to copy, densely at this width if it is given."""
        per_row = width or self.data.size / self.n
        # A chunk gives a result as wide as the data, so it must not hold fewer entries than that.
        size = max(int(max(_CHUNK, 4 * self.shape[1]) / max(per_row, 1)), 1)
        return [slice(start, start + size) for start in range(0, self.n, size)]

    def features(self) -> np.ndarray:
        """The standardised features and the intercept's column, as a dense array."""
        features = np.empty((self.n, self.shape[1] + 1))
        np.subtract(
            self.data if self.is_dense else self.data.toarray(), self.centre, out=features[:, :-1]
        )
        features[:, :-1] /= self.scale
        features[:, -1] = self.has_intercept
        return features

    def unscaled(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and intercepts for the data as it was given."""
        coefficients = weights[:, :-1] / self.scale
        return coefficients, weights[:, -1] - coefficients @ self.centre

    def logits(self, weights: np.ndarray) -> np.ndarray:
        coefficients, intercepts = self.unscaled(weights)
        return self.data @ coefficients.T + intercepts

    def loss(self, weights: np.ndarray, logits: np.ndarray) -> float:
        """The mean loss and the ridge."""
        return losses(logits, self.targets) @ self.shares / self.n + self.shrinkage(weights)

    def shrinkage(self, weights: np.ndarray) -> float:
        return (weights**2 @ self.ridge).sum() / 2

    def gradient(self, weights: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Of `loss`, where the weights give the examples these chances."""
        return (
            self.sums((p - self.targets) * (self.shares / self.n)[:, None]) + self.ridge * weights
        )

    def curvatures(self, bends: np.ndarray) -> np.ndarray:
        """Of `loss` along each weight, given each example's along its logits."""
        return self.squared_sums(bends * (self.shares / self.n)[:, None]) + self.ridge

    def sums(self, factors: np.ndarray) -> np.ndarray:
        """For each column of factors, their sum over the examples times each feature."""
        total = factors.sum(axis=0)[:, None]
        products = (self.data.T @ factors).T - total * self.centre
        return np.hstack([products / self.scale, total * self.has_intercept])

    def squared_sums(self, factors: np.ndarray) -> np.ndarray:
        """The same with each feature's square."""
        parts = (self.rows(part)._squares().T @ factors[part] for part in self.chunks())
        total = factors.sum(axis=0)[:, None]
        squares = functools.reduce(np.add, parts).T
        if not self.is_dense:
            squares = squares - (2 * (self.data.T @ factors).T - total * self.centre) * self.centre
        return np.hstack([squares.clip(0) / self.scale**2, total * self.has_intercept])

    def squared_norms(self, steps: np.ndarray) -> np.ndarray:
        """For each example and logit, the sum of its squared features times these steps."""
        factors = (steps[:, :-1] / self.scale**2).T
        norms = np.vstack([self.rows(part)._squares() @ factors for part in self.chunks()])
        if not self.is_dense:
            shifted = self.centre[:, None] * factors
            norms += self.centre @ shifted - 2 * (self.data @ shifted)
        return norms.clip(0) + steps[:, -1] * self.has_intercept

    def _squares(self) -> Any:
        """Centred only if the data is dense."""
        if not self.is_dense:
            return self.data.power(2)
        centred = self.data - self.centre
        return np.square(centred, out=centred)


def chances(logits: np.ndarray) -> np.ndarray:
    return expit(logits) if logits.shape[1] == 1 else softmax(logits, axis=1)


def losses(logits: np.ndarray, targets: np.ndarray) -> np.ndarray:
    if logits.shape[1] == 1:
        against = np.where(targets, -logits, logits)[:, 0]
        return np.log1p(np.exp(-np.abs(against))) + against.clip(0)
    shifted = logits - logits.max(axis=1, keepdims=True)
    return np.log(np.exp(shifted).sum(axis=1)) - (shifted * targets).sum(axis=1)
