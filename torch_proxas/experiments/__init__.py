"""The paper's experiments. Needs the `experiments` extra."""

try:
    import matplotlib  # noqa: F401
    import sklearn  # noqa: F401
    import tqdm  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError(
        f'{error.name} is missing: run pip install "torch-proxas[experiments]", '
        'or pip install ".[experiments]" in a checkout'
    ) from None

from ._datasets import load_binary
from ._results import load_results

__all__ = ["load_binary", "load_results"]
