"""Proximal optimizers with importance sampling, for sparse learning and pruning."""

from ._cli import _startup  # noqa: F401

# isort: split
from . import optim, prox, pruning, sampling, theory
from ._compat import _old_paths
from .optim import *  # noqa: F403
from .prox import *  # noqa: F403
from .pruning import *  # noqa: F403
from .sampling import *  # noqa: F403

__version__ = "1.1.0"

__all__ = ["theory"]
__all__ += optim.__all__
__all__ += prox.__all__
__all__ += pruning.__all__
__all__ += sampling.__all__

_old_paths.keep_old_paths()
