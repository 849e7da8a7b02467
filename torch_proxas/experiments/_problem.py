"""The paper's sparse linear classifier."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch
from scipy.special import expit
from sklearn.utils.extmath import row_norms
from torch import Tensor

import torch_proxas as px

PENALTIES: dict[str, Callable[[float], px.Penalty]] = {
    "l0": px.L0,
    "lhalf": px.LHalf,
    "l1": px.L1,
    "mcp": px.MCP,
    "scad": px.SCAD,
}
LOSSES = ("paper", "logistic")
# Below this mean smoothness, the weights that would fit count as overflowed.
_LEAST_SMOOTHNESS = 1e-190


class Problem:
    """F(x) = mean f_i(x) + r(x), f_i = (1 - y σ(aᵀx))² ("paper") or log(1 + exp(-y aᵀx)).

    An intercept is the weight of a last feature that is always 1, and is not penalised.
    """

    def __init__(
        self,
        features: Tensor,
        labels: Tensor,
        loss: str,
        penalty: px.Penalty,
        start: np.ndarray,
        has_intercept: bool = False,
        test: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.loss, self.penalty, self.start = loss, penalty, start
        self.n, self.penalised = len(labels), features.shape[1] - has_intercept
        self.inputs, self.features, self.labels = features, _as_array(features), labels.numpy()
        self._splits = {"accuracy": (self.features, self.labels)}
        if test is not None:
            self._splits["test_accuracy"] = _as_array(test[0]), test[1].numpy()
        self.gradient_bounds, self.smoothness = px.theory.linear_constants(features, labels, loss)
        if not _LEAST_SMOOTHNESS * self.n < float(self.smoothness.sum()) < np.inf:
            raise ValueError(_about_scale(abs(self.features).max()))
        self.row_norms = row_norms(self.features)

    def started_at(self, start: np.ndarray) -> Self:
        other = copy.copy(self)
        other.start = start
        return other

    def stored(self, x: np.ndarray) -> dict[str, Any]:
        """The non-zero weights, as plain values."""
        support = np.flatnonzero(x[: self.penalised])
        intercept = {"intercept": float(x[-1])} if self.penalised < len(x) else {}
        return {"indices": support.tolist(), "values": x[support].tolist(), **intercept}

    def point(self, stored: dict[str, Any]) -> np.ndarray:
        x = np.zeros_like(self.start)
        x[stored["indices"]], x[self.penalised :] = stored["values"], stored.get("intercept", 0)
        return x

    def rows(self, indices: np.ndarray) -> tuple[Any, np.ndarray]:
        """Features and labels of some examples."""
        dense = isinstance(self.features, np.ndarray)
        features = self.features.take(indices, axis=0) if dense else self.features[indices]
        return features, self.labels[indices]

    def batches(self, sampler: px.Sampler) -> Iterator[tuple[Any, np.ndarray, px.Draw]]:
        for _, draw in px.weighted_loader(torch.empty(self.n, 0), sampler):
            yield *self.rows(draw.indices.numpy()), draw

    def drawn(self, indices: np.ndarray, weights: np.ndarray) -> Any:
        return *self.rows(indices), px.Draw(*map(torch.from_numpy, (indices, weights)))

    def slopes(self, z: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """df_i/dz at z = a_iᵀx, so that ∇f_i = slope_i · a_i."""
        if self.loss == "logistic":
            return -labels * expit(-labels * z)
        s = expit(z)
        return 2 * (s - labels) * s * (1 - s)

    def losses(self, z: np.ndarray, labels: np.ndarray) -> np.ndarray:
        if self.loss == "logistic":
            return np.logaddexp(0, -labels * z)
        return (1 - labels * expit(z)) ** 2

    def objective(self, x: np.ndarray) -> float:
        penalty = self.penalty.value(torch.from_numpy(x[: self.penalised]))
        return float(self.losses(self.features @ x, self.labels).mean()) + float(penalty)

    def accuracies(self, x: np.ndarray) -> dict[str, float]:
        splits = self._splits.items()
        return {name: float(np.mean((a @ x > 0) == (y > 0))) for name, (a, y) in splits}

    def majority_accuracies(self) -> dict[str, float]:
        """Of always predicting the commoner class of the training data."""
        commoner = 1 if self.labels.sum() > 0 else -1
        return {name: float(np.mean(y == commoner)) for name, (_, y) in self._splits.items()}


def _as_array(features: Tensor) -> Any:
    if not features.is_sparse:
        return features.numpy()
    entries = features.values().numpy(), tuple(features.indices().numpy())
    return scipy.sparse.csr_matrix(entries, shape=tuple(features.shape))


def _about_scale(largest: float) -> str:
    if largest == 0:
        return "the features are all zero; there is nothing to learn from"
    return (
        f"the features' scale, up to {largest:.1e}, is too {'small' if largest < 1 else 'large'} "
        "for any step size; rescale them, or pass --standardize"
    )
