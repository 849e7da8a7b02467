"""The three optimizers, the prox hook and their companions."""

from ._hook._attach import attach_prox
from ._hook._handle import ProxHandle
from ._sarah import ProxSARAH_AS
from ._sgd import ProxSGD_AS
from ._spider import ProxSPIDER_AS
from ._tools._project import project
from ._tools._ramp import Ramp
from ._tools._random_iterate import RandomIterate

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
