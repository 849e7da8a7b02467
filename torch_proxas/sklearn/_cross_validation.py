"""The estimator that chooses its own sparsity and ridge."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.model_selection import check_cv

from .._core._checks import integer, real
from ..prox import L1, Penalty
from ._base import LinearClassifier
from ._paths import Path, counts_for, strengths_for
from ._problem import losses
from ._task import Task

# Times 1 / n, these are the ridges of priors whose standard deviations go from 0.18 to 3.
_RIDGES = (30, 10, 3, 1, 0.1)
# A path ends once so many points in a row have not improved on its best.
_PATIENCE = 4


class _Tried(NamedTuple):
    path: Path
    # By point, ridge and fold, the held-out log loss.
    losses: np.ndarray


class SparseClassifierCV(LinearClassifier):
    """`SparseClassifier`, with its ridge and its sparsity chosen by held-out log loss.

    Each fit starts from the last, along a *path* of ever denser models. A path that it lays out
    itself ends once the score stops improving. With neither `penalty` nor `nonzeros`, it tries
    both the lasso and numbers of non-zeros up to 256.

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
        best_params_: The chosen `ridge`, and `nonzeros` or `penalty`.
        best_score_: Their mean score, which is minus the held-out log loss.
        cv_results_: For all that was tried: `params`, `mean_test_score` and `std_test_score`.
        path_: The `params` and scores along the chosen path, at the chosen ridge. For a fit to all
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
            tried = [self._tried(task, path, folds, seed) for path in self._paths(task)]
            path, scores = min(tried, key=lambda each: each.losses.mean(axis=2).min())
            point, ridge = np.unravel_index(scores.mean(axis=2).argmin(), scores.shape[:2])
            whole = task.problem(counts, is_counted=path.is_counted)
            found = [own[ridge] for own in path.solutions(whole, self.tol, self.max_iter, seed)]
            self._finish(task, whole, path.points[point], path.ridges[ridge], seed, found[point])
        results = [_results(*each) for each in tried]
        self.cv_results_ = {
            key: np.concatenate([own[key] for own in results]) for key in results[0]
        }
        self.path_ = {
            key: x[ridge :: len(path.ridges)] for key, x in _results(path, scores).items()
        }
        coefficients, intercepts = map(np.stack, zip(*map(whole.model, found), strict=True))
        self.path_ |= {"coef": coefficients, "intercept": intercepts}
        self.path_["nonzeros"] = np.count_nonzero(coefficients, axis=(1, 2))
        self.best_params_ = self.path_["params"][point]
        self.best_score_ = float(self.path_["mean_test_score"][point])
        return self

    def _paths(self, task: Task) -> list[Path]:
        ridges = [x / task.counts.sum() for x in _RIDGES]
        if self.ridges is not None:
            ridges = sorted({real("each of ridges", x) for x in _listed("ridges", self.ridges)})[
                ::-1
            ]
        if self.nonzeros is not None:
            given = _listed("nonzeros", self.nonzeros)
            return [Path(sorted({integer("nonzeros", count, 1) for count in given}), ridges)]
        problem = task.problem(task.counts, is_counted=False).with_ridge(0)
        if self.penalty is None:
            lasso = Path(strengths_for(problem, L1), [0.0] if self.ridges is None else ridges)
            return [Path(counts_for(problem), ridges), lasso]
        given = [self.penalty(1.0)] if callable(self.penalty) else _listed("penalty", self.penalty)
        if not all(isinstance(each, Penalty) for each in given):
            raise TypeError(
                "penalty must be like px.L1, px.L1(0.01), a list of those, or a function from a "
                f"strength to a penalty; got {self.penalty!r}"
            )
        return [
            Path(strengths_for(problem, self.penalty) if callable(self.penalty) else given, ridges)
        ]

    def _tried(self, task: Task, path: Path, folds: list[list[np.ndarray]], seed: int) -> _Tried:
        """A fold is the whole data with some counts at zero, so none needs a copy."""
        fitted = [task.problem(counts, is_counted=path.is_counted) for counts, _ in folds]
        runs = [path.solutions(own, self.tol, self.max_iter, seed) for own in fitted]
        judges = [
            (own.with_ridge(0), task.shares(counts))
            for own, (_, counts) in zip(fitted, folds, strict=True)
        ]
        may_stop, rows = (
            self.nonzeros is None and (self.penalty is None or callable(self.penalty)),
            [],
        )
        for solutions in zip(*runs, strict=True):
            rows.append(
                [
                    [
                        losses(judge.logits(weights), judge.targets) @ shares / judge.n
                        for weights in own
                    ]
                    for own, (judge, shares) in zip(solutions, judges, strict=True)
                ]
            )
            if may_stop and len(rows) - np.mean(rows, axis=1).min(axis=1).argmin() > _PATIENCE:
                break
        return _Tried(Path(path.points[: len(rows)], path.ridges), np.swapaxes(rows, 1, 2))


def _listed(name: str, value: Any) -> list[Any]:
    if not (values := list(value) if isinstance(value, Iterable) else [value]):
        raise ValueError(f"{name} is empty; give at least one, or None")
    return values


def _results(path: Path, scores: np.ndarray) -> dict[str, np.ndarray]:
    key = "nonzeros" if path.is_counted else "penalty"
    params = [{key: point, "ridge": float(ridge)} for point in path.points for ridge in path.ridges]
    return {
        "params": np.array(params, object),
        "mean_test_score": -scores.mean(axis=2).ravel(),
        "std_test_score": scores.std(axis=2).ravel(),
    }
