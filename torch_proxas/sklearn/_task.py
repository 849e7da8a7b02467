"""From the user's examples to standardised problems, and from their weights back."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.class_weight import compute_class_weight

from .._linear._standardise import column_moments
from ._problem import Problem

# A sparse column whose mean is this many times its spread is almost full, and is shifted outright.
_FAR_FROM_ZERO = 100


class Task:
    """`counts` says how often each example counts."""

    def __init__(self, X: Any, y: np.ndarray, counts: np.ndarray, settings: Any) -> None:
        self.classes = np.unique(y[counts > 0])
        if len(self.classes) < 2:
            raise ValueError(
                f"y holds only one class, {self.classes[0]}; a classifier needs two or more"
            )
        is_in = y[:, None] == self.classes
        self.counts, self._targets = counts, is_in[:, int(len(self.classes) == 2) :]
        self._class_weights = is_in @ _class_weights(
            settings.class_weight, self.classes, counts @ is_in
        )
        self._has_intercept, self._standardize = bool(settings.fit_intercept), settings.standardize
        self._data, self._shift = X, np.zeros(X.shape[1])
        if self._has_intercept and scipy.sparse.issparse(X):
            self._shift_far_columns()

    def shares(self, counts: np.ndarray) -> np.ndarray:
        """Each example's weight in a mean loss. They average 1."""
        shares = counts * self._class_weights
        return shares / shares.mean()

    def problem(self, counts: np.ndarray, *, is_counted: bool) -> "Standardised":
        """A number of non-zeros does not depend on units, so `is_counted` always scales."""
        mean, deviation = _moments(self._data, counts)
        varies = deviation > 1e-11 * np.abs(mean + self._shift)
        size = np.where(varies, deviation, 0 if self._has_intercept else np.abs(mean))
        # A useless feature gets an infinite scale. Centring only moves the intercept.
        scale = np.where(size > 0, size if self._standardize or is_counted else 1, np.inf)
        units = np.append(np.ones_like(scale) if self._standardize else scale**-2.0, 0)
        parts = self.shares(counts), mean * self._has_intercept, scale, self._has_intercept, units
        least = (size / scale).min(where=size > 0, initial=1)
        return Standardised(Problem(self._data, self._targets, *parts), least, self._shift)

    def _shift_far_columns(self) -> None:
        """Sparse data is not centred, so its curvatures are differences of squares. For a column
        such as a date, rounding would leave nothing of those."""
        mean, deviation = _moments(self._data, self.counts)
        far = np.flatnonzero(np.abs(mean) > _FAR_FROM_ZERO * deviation)
        if len(far):
            self._shift[far], n = mean[far], len(self.counts)
            entries = np.tile(mean[far], n), np.tile(far, n), np.arange(n + 1) * len(far)
            self._data = self._data - type(self._data)(entries, shape=self._data.shape)


class Standardised:
    def __init__(self, with_unit_ridge: Problem, spread: float, shift: np.ndarray) -> None:
        """`spread` is the least standard deviation of a feature in the problem, or 1."""
        self._problem, self.spread, self._shift = with_unit_ridge, spread, shift

    def with_ridge(self, ridge: float) -> Problem:
        return replace(self._problem, ridge=ridge * self._problem.ridge)

    def model(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and intercepts for the data as it was given."""
        coefficients, intercepts = self._problem.unscaled(weights)
        intercepts -= coefficients @ self._shift
        # A softmax is blind to what all logits share.
        return coefficients, intercepts - intercepts.mean() * (len(intercepts) > 1)


def _moments(data: Any, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(over="ignore", invalid="ignore"):
        mean, deviation = column_moments(data, counts)
        if not np.isfinite(deviation**2 + (mean**2 if scipy.sparse.issparse(data) else 0)).all():
            raise ValueError("X has values that are too large to square; rescale it")
    return mean, deviation


def _class_weights(given: Any, classes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    if given == "balanced":
        return 1 / sizes
    weights = compute_class_weight(given, classes=classes, y=classes)
    if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise ValueError(f"class_weight must be finite and positive, got {given}")
    return weights
