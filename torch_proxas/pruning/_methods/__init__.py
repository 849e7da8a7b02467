"""The ways of choosing which weights go, each in one file."""

from ...prox._base import Prox
from ._base import TrainingMethod
from ._gradual import Gradual
from ._units import Units

# The first one that accepts a target gets it.
METHODS = (Gradual, Units, TrainingMethod)


def method_for(prox: Prox) -> type[TrainingMethod]:
    return next(method for method in METHODS if method.accepts(prox))
