"""The estimator for one penalty, or one number of non-zeros."""

from typing import Any, Self

from .._core._checks import integer, real, share
from ..prox import L1, Penalty
from ._base import LinearClassifier
from ._task import Task


class SparseClassifier(LinearClassifier):
    """Sparse logistic regression: it minimises the mean log-loss plus a penalty.

    It takes arrays, sparse matrices and data frames, and any labels. More than two classes share
    one softmax. The intercept is never penalised.

    Args:
        penalty: Such as `px.L1(0.01)`, which is the default, `px.MCP(0.01)` or `px.LHalf(0.01)`.
            `px.Group(px.L1(0.01), dim=1)` keeps or drops each feature for all classes together.
        nonzeros: In place of a penalty, the most non-zero entries that `coef_` may have.
        ridge: Adds `ridge` / 2 times the sum of the squared coefficients. It keeps them finite
            where the features separate the classes.
        relax: For `px.L1`, a share of its strength. Above 0, the lasso alone chooses the non-zeros
            and their signs. They are then refitted with the ridge, and without that share.
        fit_intercept: Whether to fit `intercept_`.
        standardize: Apply the penalty and the ridge to the coefficients that features of
            variance 1 would have. `coef_` is for the features as given in any case.
        random_state: Decides the batches.
        class_weight: "balanced", or a weight for each label.
        tol: The distance from stationarity at which it stops. Without `standardize`, it is
            multiplied by the smallest standard deviation of a feature, if that is under 1. It
            is never more than a hundredth of the penalty's strength.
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

    # A classifier from an older pickle has neither of its own.
    ridge = relax = 0.0

    def __init__(
        self,
        penalty: Penalty | None = None,
        *,
        nonzeros: int | None = None,
        ridge: float = 0.0,
        relax: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = True,
        random_state: Any = None,
        class_weight: Any = None,
        tol: float = 1e-5,
        max_iter: int = 200,
    ) -> None:
        self.penalty, self.nonzeros, self.ridge, self.relax = penalty, nonzeros, ridge, relax
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.random_state, self.class_weight = random_state, class_weight
        self.tol, self.max_iter = tol, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to examples in the rows of X, with labels y. A weight of 2 counts a row twice."""
        if not isinstance(self.penalty, Penalty | None):
            raise TypeError(
                f"penalty must be one of torch_proxas, such as px.L1(0.01), got {self.penalty!r}"
            )
        is_counted, ridge = self.nonzeros is not None, real("ridge", self.ridge)
        penalty = self.penalty or self._default_penalty()
        sparsity = integer("nonzeros", self.nonzeros, 1) if is_counted else penalty
        if (relax := share("relax", self.relax)) and not isinstance(sparsity, L1):
            raise ValueError(
                "relax is for the lasso alone; set it to 0, or give penalty=px.L1(...)"
            )
        X, y, counts = self._examples(X, y, sample_weight)
        if not counts.all():
            X, y, counts = X[counts > 0], y[counts > 0], counts[counts > 0]
        with self._working() as seed:
            task = Task(X, y, counts, self)
            whole = task.problem(counts, is_counted=is_counted)
            self._finish(task, whole, sparsity, ridge, relax, seed)
        return self

    def _default_penalty(self) -> Penalty:
        return L1(0.01)
