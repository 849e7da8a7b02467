"""A scikit-learn estimator. Needs the `sklearn` extra."""

from .._core._checks import require

require("sklearn", "sklearn")

from ._estimator import SparseClassifier  # noqa: E402

__all__ = ["SparseClassifier"]
