"""The estimator that chooses its own sparsity and ridge."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from sklearn.model_selection import check_cv

from .._core._checks import integer, real
from ..prox import Penalty
from ._base import LinearClassifier
from ._paths import Path, path_for
from ._search import Folds, Search, default_search
from ._task import Task

# Times 1 / n, these are the ridges of priors whose standard deviations go from 0.18 to 3.
_RIDGES = (30, 10, 3, 1, 0.1)


class SparseClassifierCV(LinearClassifier):
    """`SparseClassifier`, with its ridge and its sparsity chosen by held-out log loss.

    Each fit starts from the last, along a *path* of ever denser models. A path that it lays out
    itself ends once the score stops improving.

    With neither `penalty` nor `nonzeros`, the plain lasso's path chooses the features, which are
    refitted with `relax=0.25` and the best ridge. It also tries numbers of non-zeros, up to the
    lasso's or 256, and takes one if that scores better by over two standard errors.

    Args:
        penalty: A class such as `px.MCP`, or a function from a strength to a penalty, has its
            strength chosen. A penalty such as `px.L1(0.01)` stays as it is. A list of them is
            tried in order, so put the strongest first.
        nonzeros: In place of a penalty, one number of non-zeros, or a list to choose from.
        cv: The number of folds, or any splitter or list of splits that scikit-learn takes.
        ridges: Those to try. By default there are five, from 30 / n to 0.1 / n for n examples.
        fit_intercept: As in `SparseClassifier`, and so are the arguments after it.

    Attributes:
        coef_: With `intercept_`, `classes_` and `n_iter_` as in `SparseClassifier`.
        best_params_: The chosen arguments for `SparseClassifier`.
        best_score_: Their mean score, which is minus the held-out log loss.
        cv_results_: For all that was tried: `params`, `mean_test_score` and `std_test_score`.
        path_: The `params` and scores along the path that chose the sparsity. For a fit to all
            examples at each of its points, also `coef`, `intercept` and the count `nonzeros`.

    Examples:
        >>> from torch_proxas.sklearn import SparseClassifierCV
        >>> rng = np.random.default_rng(1)
        >>> x = rng.normal(size=(300, 10))
        >>> y = 3 * x[:, 2] - 3 * x[:, 7] + rng.logistic(size=300) > 0
        >>> model = SparseClassifierCV(nonzeros=[1, 2, 8], random_state=0).fit(x, y)
        >>> model.best_params_["nonzeros"], model.coef_.nonzero()[1].tolist()
        (2, [2, 7])
    """

    def __init__(
        self,
        penalty: Any = None,
        *,
        nonzeros: int | Iterable[int] | None = None,
        cv: Any = 5,
        ridges: Iterable[float] | None = None,
        fit_intercept: bool = True,
        standardize: bool = True,
        random_state: Any = None,
        class_weight: Any = None,
        tol: float = 1e-5,
        max_iter: int = 200,
    ) -> None:
        self.penalty, self.nonzeros, self.cv, self.ridges = penalty, nonzeros, cv, ridges
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.random_state, self.class_weight = random_state, class_weight
        self.tol, self.max_iter = tol, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Weights count in the fits and in the scores. `groups` goes to the splitter."""
        X, y, counts = self._examples(X, y, sample_weight)
        splits = check_cv(self.cv, y, classifier=True).split(X, y, groups)
        folds = [
            [counts * np.bincount(np.arange(len(y))[rows], minlength=len(y)) for rows in pair]
            for pair in splits
        ]
        if not folds or not all(part.any() for fold in folds for part in fold):
            raise ValueError("cv must give splits with examples of some weight on both sides")
        with self._working() as seed:
            task = Task(X, y, counts, self)
            search = self._search(task, Folds(task, folds, self.tol, self.max_iter, seed))
            path, (point, ridge) = search.walked.path, search.walked.best
            whole = task.problem(counts, is_counted=path.is_counted)
            found = [own[ridge] for own in path.solutions(whole, self.tol, self.max_iter, seed)]
            last = search.chosen.path
            setting = path.points[point], last.ridges[search.chosen.best[1]], last.relax
            self._finish(task, whole, *setting, seed, found[point])
        results = [each.results() for each in search.tried]
        self.cv_results_ = {key: np.concatenate([x[key] for x in results]) for key in results[0]}
        self.path_ = {k: x[ridge :: len(path.ridges)] for k, x in search.walked.results().items()}
        coefficients, intercepts = map(np.stack, zip(*map(whole.model, found), strict=True))
        self.path_ |= {"coef": coefficients, "intercept": intercepts}
        self.path_["nonzeros"] = np.count_nonzero(coefficients, axis=(1, 2))
        final = search.chosen.results()
        self.best_params_ = final["params"][final["mean_test_score"].argmax()]
        self.best_score_ = float(final["mean_test_score"].max())
        return self

    def _search(self, task: Task, folds: Folds) -> Search:
        ridges = [x / task.counts.sum() for x in _RIDGES]
        if self.ridges is not None:
            given = {real("each of ridges", x) for x in _listed("ridges", self.ridges)}
            ridges = sorted(given, reverse=True)
        if self.nonzeros is not None:
            counts = {integer("nonzeros", x, 1) for x in _listed("nonzeros", self.nonzeros)}
            return Search.along(folds.tried(Path(sorted(counts), ridges)))
        problem = task.problem(task.counts, is_counted=False).with_ridge(0)
        if self.penalty is None:
            return default_search(problem, ridges, folds)
        is_family = callable(self.penalty)
        penalties = [self.penalty(1.0)] if is_family else _listed("penalty", self.penalty)
        if not all(isinstance(each, Penalty) for each in penalties):
            raise TypeError(
                "penalty must be like px.L1, px.L1(0.01), a list of those, or a function from a "
                f"strength to a penalty; got {self.penalty!r}"
            )
        path = path_for(problem, self.penalty, ridges) if is_family else Path(penalties, ridges)
        return Search.along(folds.tried(path))


def _listed(name: str, value: Any) -> list[Any]:
    if not (values := list(value) if isinstance(value, Iterable) else [value]):
        raise ValueError(f"{name} is empty; give at least one, or None")
    return values
