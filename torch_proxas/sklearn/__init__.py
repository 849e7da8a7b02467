"""Estimators for scikit-learn. They need the `sklearn` extra."""

from .._core._checks import require

require("sklearn", "sklearn")

from ._cross_validation import SparseClassifierCV  # noqa: E402
from ._estimator import SparseClassifier  # noqa: E402

__all__ = ["SparseClassifier", "SparseClassifierCV"]
