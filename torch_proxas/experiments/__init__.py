"""The paper's experiments. Needs the `experiments` extra."""

from .._core._checks import require

for _module in ("matplotlib", "sklearn"):
    require(_module, "experiments")

from ._datasets import load_binary  # noqa: E402
from ._encoding import load_table  # noqa: E402
from ._results import load_results  # noqa: E402

__all__ = ["load_binary", "load_results", "load_table"]
