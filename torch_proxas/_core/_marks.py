"""What the layer table notes on a parameter, for an optimizer that never sees the model."""

from typing import Any

from torch import Tensor

# The dimension that a product sums over, where it is not dimension 1.
INPUT_DIM = "_prox_input_dim"


def mark(p: Tensor, name: str, value: Any) -> None:
    if value is None:
        vars(p).pop(name, None)
    else:
        vars(p)[name] = value
