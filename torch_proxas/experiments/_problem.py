"""The paper's sparse linear classifier."""

from collections.abc import Callable
from typing import Any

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


class Problem:
    """F(x) = mean f_i(x) + r(x), f_i = (1 - y σ(aᵀx))² ("paper") or log(1 + exp(-y aᵀx))."""

    def __init__(
        self, features: Tensor, labels: Tensor, loss: str, penalty: px.Penalty, start: np.ndarray
    ) -> None:
        self.loss, self.penalty, self.start = loss, penalty, start
        self.n = len(labels)
        self.labels = labels.numpy()
        self.gradient_bounds, self.smoothness = px.theory.linear_constants(features, labels, loss)
        if not 0 < float(self.smoothness.sum()) < np.inf:
            raise ValueError("the features are all zero, or too large to square; rescale them")
        self.features: Any
        if features.is_sparse:
            entries = features.values().numpy(), tuple(features.indices().numpy())
            self.features = scipy.sparse.csr_matrix(entries, shape=tuple(features.shape))
        else:
            self.features = features.numpy()
        self.row_norms = row_norms(self.features)

    def rows(self, indices: np.ndarray) -> tuple[Any, np.ndarray]:
        """Features and labels of some examples."""
        dense = isinstance(self.features, np.ndarray)
        features = self.features.take(indices, axis=0) if dense else self.features[indices]
        return features, self.labels[indices]

    def slopes(self, features: Any, labels: np.ndarray, x: np.ndarray) -> np.ndarray:
        """df_i/dz at z = a_iᵀx, so that ∇f_i = slope_i · a_i."""
        z = features @ x
        if self.loss == "logistic":
            return -labels * expit(-labels * z)
        s = expit(z)
        return 2 * (s - labels) * s * (1 - s)

    def measure(self, x: np.ndarray) -> tuple[float, float]:
        """F(x) and the training accuracy."""
        z, y = self.features @ x, self.labels
        losses = np.logaddexp(0, -y * z) if self.loss == "logistic" else (1 - y * expit(z)) ** 2
        objective = float(losses.mean()) + float(self.penalty.value(torch.from_numpy(x)))
        return objective, float(np.mean((z > 0) == (y > 0)))
