"""The figures by which features are standardised."""

from typing import Any

import numpy as np

# Of a dense matrix, about this many entries are copied at a time.
_CHUNK = 1 << 17


def column_moments(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation, in an array or a CSR matrix."""
    n, width = matrix.shape
    if isinstance(matrix, np.ndarray):
        mean, parts = matrix.mean(axis=0), np.array_split(matrix, matrix.size // _CHUNK + 1)
        return mean, np.sqrt(sum(np.square(part - mean).sum(axis=0) for part in parts) / n)
    if not matrix.has_canonical_format:
        (matrix := matrix.copy()).sum_duplicates()
    where, size = matrix.indices, np.full(width, np.finfo(float).tiny)
    np.maximum.at(size, where, np.abs(matrix.data))
    # In units of the largest value, no square overflows or vanishes.
    values = matrix.data / size[where]
    mean = np.bincount(where, values, width) / n
    zeros = n - np.bincount(where, minlength=width)
    squares = np.bincount(where, (values - mean[where]) ** 2, width) + zeros * mean**2
    return mean * size, np.sqrt(squares / n) * size
