"""The paper's constants, step sizes, bounds and evaluation counts, and the stationarity measure."""

from ._bounds import recursive_step_size, sarah_bound, sgd_bound, sgd_step_size, spider_bound
from ._complexity import Complexity, sarah_complexity, sgd_complexity, spider_complexity
from ._constants import linear_constants, mean_smoothness, predicted_gain, variance_constant
from ._stationarity import stationarity

__all__ = [
    "Complexity",
    "linear_constants",
    "mean_smoothness",
    "predicted_gain",
    "recursive_step_size",
    "sarah_bound",
    "sarah_complexity",
    "sgd_bound",
    "sgd_complexity",
    "sgd_step_size",
    "spider_bound",
    "spider_complexity",
    "stationarity",
    "variance_constant",
]
