"""The figures by which features are standardised."""

from typing import Any

import numpy as np

# Of a dense matrix, about this many entries are copied at a time.
_CHUNK = 1 << 17


def column_moments(matrix: Any, counts: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation, in an array or a CSR matrix. `counts` says how
    often each row counts."""
    n, width = matrix.shape
    counts = np.ones(n) if counts is None else counts
    total = counts.sum()
    if isinstance(matrix, np.ndarray):
        mean, size = counts @ matrix / total, max(_CHUNK // width, 1)
        parts = (slice(start, start + size) for start in range(0, n, size))
        return mean, np.sqrt(
            sum(counts[rows] @ np.square(matrix[rows] - mean) for rows in parts) / total
        )
    if not matrix.has_canonical_format:
        (matrix := matrix.copy()).sum_duplicates()
    where, sizes = matrix.indices, np.full(width, np.finfo(float).tiny)
    np.maximum.at(sizes, where, np.abs(matrix.data))
    # In units of the largest value, no square overflows or vanishes.
    values, own = matrix.data / sizes[where], counts.repeat(np.diff(matrix.indptr))
    mean = np.bincount(where, values * own, width) / total
    is_full = np.bincount(where, own > 0, width) == np.count_nonzero(counts)
    zeros = np.where(is_full, 0, total - np.bincount(where, own, width)).clip(0)
    squares = np.bincount(where, own * (values - mean[where]) ** 2, width) + zeros * mean**2
    return mean * sizes, np.sqrt(squares / total) * sizes
