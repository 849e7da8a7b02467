"""What the two estimators share: their input, their nested parameters and their predictions."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from threadpoolctl import ThreadpoolController

from .._core._checks import integer, real
from ..prox import L1, Penalty
from ._counted import with_nonzeros
from ._penalised import tolerance, with_penalty
from ._relaxed import relaxed
from ._task import Standardised, Task

_THREAD_POOLS = ThreadpoolController()


class LinearClassifier(ClassifierMixin, BaseEstimator):
    penalty: Any
    nonzeros: Any
    random_state: Any
    tol: float
    max_iter: int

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

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also the penalty's, such as `penalty__lam`."""
        return super().get_params(deep) | (_fields_of(self.penalty, "penalty") if deep else {})

    def set_params(self, **params: Any) -> Self:
        """A penalty never changes, so `penalty__lam` puts a new one in its place."""
        nested = {key: params.pop(key) for key in list(params) if key.startswith("penalty__")}
        penalty = params.get("penalty", self.penalty)
        for key, value in sorted(nested.items()):
            penalty = self._default_penalty() if penalty is None else penalty
            if key not in (known := _fields_of(penalty, "penalty")):
                raise ValueError(f"Invalid parameter {key!r}; {penalty!r} has {sorted(known)}")
            params["penalty"] = penalty = _replaced(penalty, key.split("__")[1:], value)
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _default_penalty(self) -> Penalty | None:
        return None

    def _class_logits(self, X: Any) -> np.ndarray:
        logits = self.decision_function(X)
        return logits if logits.ndim == 2 else np.column_stack([np.zeros_like(logits), logits])

    def _examples(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        real("tol", self.tol)
        integer("max_iter", self.max_iter, 1)
        if self.nonzeros is not None and self.penalty is not None:
            raise ValueError("give either a penalty or nonzeros, not both")
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, order="C")
        check_classification_targets(y)
        if sample_weight is None or np.isscalar(sample_weight):
            sample_weight = np.full(len(y), 1.0 if sample_weight is None else sample_weight)
        counts = check_array(
            sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight"
        )
        if counts.shape != y.shape:
            raise ValueError(
                f"sample_weight has shape {counts.shape}; give one for each of {len(y)} examples"
            )
        if (counts < 0).any() or not counts.any():
            raise ValueError("sample_weight must have no negative weight, and not be all zero")
        return X, y, counts

    @contextlib.contextmanager
    def _working(self) -> Iterator[int]:
        """Yields a seed."""
        # The threads of torch and of NumPy would take turns, and wait for each other.
        with _THREAD_POOLS.limit(limits=1), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pruning emptied")
            yield check_random_state(self.random_state).randint(2**31 - 1)

    def _finish(
        self,
        task: Task,
        whole: Standardised,
        sparsity: Penalty | int,
        ridge: float,
        relax: float,
        seed: int,
        start: np.ndarray | None = None,
    ) -> None:
        """Fit under a penalty or a number of non-zeros, and keep the model."""
        problem, tol = whole.with_ridge(ridge), self.tol * whole.spread
        if relax and isinstance(sparsity, L1):
            tol = tolerance(sparsity, tol)
            first = with_penalty(whole.with_ridge(0), sparsity, tol, self.max_iter, seed, start)
            fit = relaxed(problem, (1 - relax) * sparsity.lam, first.weights, tol)
            fit = fit._replace(distance=max(first.distance, fit.distance), loops=first.loops)
        elif isinstance(sparsity, Penalty):
            tol = tolerance(sparsity, tol)
            fit = with_penalty(problem, sparsity, tol, self.max_iter, seed, start)
        else:
            fit = with_nonzeros(problem, sparsity, tol, self.max_iter, seed, start)
        self.classes_, self.n_iter_ = task.classes, fit.loops + 1
        self.coef_, self.intercept_ = whole.model(fit.weights)
        if not fit.distance <= tol:
            warnings.warn(
                f"{type(self).__name__} did not converge: it is {fit.distance / whole.spread:.1e} "
                f"from stationarity, not {tol / whole.spread:.1e}. Raise max_iter or tol, penalise "
                "more, add a ridge, or set standardize=True",
                ConvergenceWarning,
                stacklevel=3,
            )


def _fields_of(penalty: Any, prefix: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if isinstance(penalty, Penalty) and dataclasses.is_dataclass(penalty):
        for field in (field for field in dataclasses.fields(penalty) if field.init):
            found[key := f"{prefix}__{field.name}"] = getattr(penalty, field.name)
            found |= _fields_of(found[key], key)
    return found


def _replaced(penalty: Any, path: list[str], value: Any) -> Any:
    new = _replaced(getattr(penalty, path[0]), path[1:], value) if path[1:] else value
    return dataclasses.replace(penalty, **{path[0]: new})
