"""From a user's files to the features that `compare` trains on, and from its weights back."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._linear._standardise import column_moments
from ._datasets import as_tensor, stays_sparse
from ._labels import Classes
from ._libsvm import Examples

Split = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Layout:
    """How the files were read. Training sees (features[:, columns] - centre) / scale."""

    classes: Classes
    zero_based: bool
    width: int
    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    def model(self, weights: dict[str, Any] | None) -> dict[str, Any] | None:
        """A trained model, for the features as they are in the files."""
        if weights is None:
            return None
        support = np.array(weights["indices"], dtype=int)
        values = weights["values"] / self.scale[support]
        return {
            "indices": self.columns[support].tolist(),
            "values": values.tolist(),
            "intercept": weights.get("intercept", 0.0) - float(values @ self.centre[support]),
        }


def prepare(
    files: list[Examples], *, standardize: bool, intercept: bool
) -> tuple[Layout, list[Split]]:
    """The first file is for training. Only the columns that it uses are kept."""
    zero_based = any(file.has_index_zero for file in files)
    if _look_shifted(files[0], files[-1]):
        warnings.warn(
            "only one of the two files has an index 0, and both are read as counting from 0; "
            "if the other counts from 1, renumber it",
            stacklevel=1,
        )
    width = max(file.features(zero_based).shape[1] for file in files)
    matrices = [file.features(zero_based, width) for file in files]
    columns = np.unique(matrices[0].indices)
    if len(columns) < width:
        matrices = [matrix[:, columns] for matrix in matrices]
    centre, scale = np.zeros(len(columns)), np.ones(len(columns))
    if standardize:
        mean, deviation = column_moments(matrices[0])
        # A constant column is scaled by its size instead.
        scale = np.where(deviation > 1e-10 * np.abs(mean), deviation, np.abs(mean) + (mean == 0))
        # Centring only moves the intercept, but it would fill sparse data in.
        centre = mean if intercept and not any(map(stays_sparse, matrices)) else centre
    layout = Layout(files[0].classes, zero_based, width, columns, centre, scale)
    return layout, [
        (_transformed(matrix, layout, intercept), torch.from_numpy(file.signs))
        for matrix, file in zip(matrices, files, strict=True)
    ]


def _look_shifted(train: Examples, test: Examples) -> bool:
    """A test file that merely lacks the first feature is no cause for doubt."""
    is_one_longer = test.by_index.shape[1] == train.by_index.shape[1] + 1
    return train.has_index_zero != test.has_index_zero and (test.has_index_zero or is_one_longer)


def _transformed(matrix: Any, layout: Layout, intercept: bool) -> Tensor:
    """The intercept's feature is a last column of ones."""
    parts = matrix.data / layout.scale[matrix.indices], matrix.indices, matrix.indptr
    scaled = scipy.sparse.csr_matrix(parts, shape=matrix.shape)
    if intercept:
        ones = scipy.sparse.csr_matrix(np.ones((matrix.shape[0], 1)))
        scaled = scipy.sparse.hstack([scaled, ones], format="csr")
    features = as_tensor(scaled, sparse=stays_sparse(matrix))
    if layout.centre.any():
        features[:, :-1] -= torch.from_numpy(layout.centre / layout.scale)
    return features
