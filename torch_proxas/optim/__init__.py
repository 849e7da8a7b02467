"""The three optimizers, the prox hook and their companions."""

from ._hook import ProxHandle, attach_prox
from ._project import project
from ._ramp import Ramp
from ._random_iterate import RandomIterate
from ._recursive import ProxSARAH_AS, ProxSPIDER_AS
from ._sgd import ProxSGD_AS

__all__ = [
    "ProxHandle",
    "ProxSARAH_AS",
    "ProxSGD_AS",
    "ProxSPIDER_AS",
    "Ramp",
    "RandomIterate",
    "attach_prox",
    "project",
]
