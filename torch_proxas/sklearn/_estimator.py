"""The estimator: its arguments, its checks, and the order of its work."""

import warnings
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from threadpoolctl import ThreadpoolController

from .._core._checks import integer, real
from ..prox import L1, Penalty
from ._problem import Problem, standardised
from ._solve import with_nonzeros, with_penalty

_DEFAULT_PENALTY = L1(0.01)
_THREAD_POOLS = ThreadpoolController()


class SparseClassifier(ClassifierMixin, BaseEstimator):
    """Sparse logistic regression: it minimises the mean log-loss plus a penalty.

    It takes arrays, sparse matrices and data frames, and any labels. More than two classes share
    one softmax. The intercept is never penalised.

    Args:
        penalty: Such as `px.L1(0.01)`, which is the default, `px.MCP(0.01)` or `px.LHalf(0.01)`.
            `px.Group(px.L1(0.01), dim=1)` keeps or drops each feature for all classes together.
        nonzeros: In place of a penalty, the most non-zero entries that `coef_` may have.
        fit_intercept: Whether to fit `intercept_`.
        standardize: Penalise the coefficients that features of variance 1 would have. `coef_` is
            for the features as given in any case.
        random_state: Decides the batches.
        class_weight: "balanced", or a weight for each label.
        tol: The distance from stationarity at which it stops. Without `standardize`, it is
            multiplied by the smallest standard deviation of a feature, if that is under 1.
        max_iter: The most inner loops of SARAH, after which it warns.

    Attributes:
        coef_: One row for two classes, and else one for each.
        intercept_: One entry for each row of `coef_`.
        classes_: The labels, in order.
        n_iter_: The anchors that SARAH took.

    Examples:
        >>> from torch_proxas.sklearn import SparseClassifier
        >>> x = np.random.default_rng(0).normal(size=(200, 10))
        >>> y = np.where(x[:, 2] - x[:, 7] + x[:, 0] / 4 > 0, "yes", "no")
        >>> SparseClassifier(nonzeros=2, random_state=0).fit(x, y).coef_.nonzero()[1].tolist()
        [2, 7]
    """

    def __init__(
        self,
        penalty: Penalty | None = None,
        *,
        nonzeros: int | None = None,
        fit_intercept: bool = True,
        standardize: bool = True,
        random_state: Any = None,
        class_weight: Any = None,
        tol: float = 1e-5,
        max_iter: int = 200,
    ) -> None:
        self.penalty, self.nonzeros = penalty, nonzeros
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.random_state, self.class_weight = random_state, class_weight
        self.tol, self.max_iter = tol, max_iter

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to examples in the rows of X, with labels y."""
        self._check_arguments()
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, order="C")
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(
                f"y holds only one class, {classes[0]}; a classifier needs two or more"
            )
        targets = (codes[:, None] == np.arange(len(classes)))[:, int(len(classes) == 2) :]
        shares = self._class_weights(classes, np.bincount(codes))[codes]
        as_given = np.zeros(X.shape[1]), np.ones(X.shape[1])
        raw = Problem(X, targets, shares / shares.mean(), *as_given, bool(self.fit_intercept))
        scales = self.standardize or self.nonzeros is not None
        problem, spread = standardised(raw, scales=scales)
        seed, tol = check_random_state(self.random_state).randint(2**31 - 1), self.tol * spread
        # The threads of torch and of NumPy would take turns, and wait for each other.
        with _THREAD_POOLS.limit(limits=1), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pruning emptied")
            if self.nonzeros is None:
                penalty = self.penalty or _DEFAULT_PENALTY
                fit = with_penalty(problem, penalty, tol, self.max_iter, seed)
            else:
                fit = with_nonzeros(problem, self.nonzeros, tol, self.max_iter, seed)
        self.classes_, self.n_iter_ = classes, fit.loops + 1
        self.coef_, self.intercept_ = problem.unscaled(fit.weights)
        if len(classes) > 2:
            # A softmax is blind to what all logits share.
            self.intercept_ -= self.intercept_.mean()
        if not fit.distance <= tol:
            warnings.warn(
                f"SparseClassifier did not converge: it is {fit.distance / spread:.1e} from "
                f"stationarity, not {self.tol:.1e}. Raise max_iter or tol, penalise more, or set "
                "standardize=True",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The logits: for two classes, one for each example, which is positive for the second."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc"], reset=False)
        logits = X @ self.coef_.T + self.intercept_
        return logits[:, 0] if len(self.coef_) == 1 else logits

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label of each example."""
        likeliest = self._class_logits(X).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> np.ndarray:
        """For each example, the probability of each class."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithms of `predict_proba`."""
        return log_softmax(self._class_logits(X), axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _class_logits(self, X: Any) -> np.ndarray:
        logits = self.decision_function(X)
        return logits if logits.ndim == 2 else np.column_stack([np.zeros_like(logits), logits])

    def _class_weights(self, classes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        if self.class_weight == "balanced":
            return 1 / sizes
        weights = compute_class_weight(self.class_weight, classes=classes, y=classes)
        if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
            raise ValueError(f"class_weight must be finite and positive, got {self.class_weight}")
        return weights

    def _check_arguments(self) -> None:
        real("tol", self.tol)
        integer("max_iter", self.max_iter, 1)
        if not isinstance(self.penalty, Penalty | None):
            raise TypeError(
                f"penalty must be one of torch_proxas, such as px.L1(0.01), got {self.penalty!r}"
            )
        if self.nonzeros is not None:
            integer("nonzeros", self.nonzeros, 1)
            if self.penalty is not None:
                raise ValueError("give either a penalty or nonzeros, not both")
