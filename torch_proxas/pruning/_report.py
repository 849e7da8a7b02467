"""Count the zeros of a model."""

import inspect
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor, nn

from .._core._tensors import whole
from ._model._access import folded
from ._model._survey import weights_of


class _Layer(NamedTuple):
    name: str
    shape: tuple[int, ...]
    size: int
    zeros: int
    zero_filters: int


@dataclass(frozen=True)
class SparsityReport:
    """What `sparsity_report` found. Print it for a table.

    Attributes:
        layers: One named tuple per weight: `name`, `shape`, `size`, `zeros` and `zero_filters`,
            the number of outputs whose weights are all zero.

    Examples:
        >>> px.sparsity_report(torch.nn.Linear(3, 2)).layers[0].size
        6
    """

    layers: tuple[_Layer, ...]
    _filters: tuple[int, ...] = ()

    @property
    def sparsity(self) -> float:
        """The share of zeros among all weights."""
        return sum(row.zeros for row in self.layers) / max(sum(row.size for row in self.layers), 1)

    def __repr__(self) -> str:
        width = max([len(row.name) for row in self.layers] + [len("weight")])
        lines = [f"{'weight':<{width}}  {'non-zeros':>10}  {'sparsity':>8}  {'zero filters':>12}"]
        for row, count in itertools.zip_longest(self.layers, self._filters):
            filters = f"{row.zero_filters}/{count or row.shape[0]}"
            lines.append(
                f"{row.name:<{width}}  {row.size - row.zeros:>10,}  "
                f"{row.zeros / max(row.size, 1):>8.2%}  {filters:>12}"
            )
        kept = sum(row.size - row.zeros for row in self.layers)
        return "\n".join([*lines, f"{'total':<{width}}  {kept:>10,}  {self.sparsity:>8.2%}"])


def sparsity_report(model: nn.Module) -> SparsityReport:
    """Count exact zeros in each weight, leaving out biases and norm layers. Warns of empty layers.

    Examples:
        >>> model = torch.nn.Linear(4, 2)
        >>> model.weight.data[0] = 0
        >>> px.sparsity_report(model)
        weight   non-zeros  sparsity  zero filters
        weight           4    50.00%           1/2
        total            4    50.00%
    """
    layers, filters, empty = [], [], []
    for name, values, output_dim, is_adapter in _weights(model):
        zero = values == 0
        outputs = zero.movedim(output_dim, 0)
        counts = int(zero.sum()), int(outputs.flatten(1).all(dim=1).sum())
        row = _Layer(name, tuple(zero.shape), zero.numel(), *counts)
        layers.append(row)
        filters.append(len(outputs))
        if row.zeros == row.size and not is_adapter:
            empty.append(row.name)
    if empty:
        warnings.warn(f"pruning emptied {', '.join(empty)}: the whole layer is zero", stacklevel=2)
    return SparsityReport(tuple(layers), tuple(filters))


def _weights(model: nn.Module) -> Iterator[tuple[str, Tensor, int, bool]]:
    """Each weight's name, its values, its output dimension, and whether it is an adapter's."""
    unread = []
    for entry in weights_of(model):
        values = _dequantized(whole(entry.value()))
        if values is None or hasattr(entry.param, "quant_state"):
            unread.append(entry.weight_name)
        else:
            output_dim = 0 if entry.matrix is None else entry.matrix.output_dim
            yield entry.weight_name, values, output_dim, entry.is_adapter
    layer: Any
    for name, layer in model.named_modules():
        # The layers of torch.ao.quantization have methods where others have parameters.
        if inspect.isfunction(getattr(type(layer), "weight", None)):
            yield f"{name}.weight".lstrip("."), layer.weight().dequantize(), 0, False
        elif hasattr(type(layer), "get_weight") and hasattr(layer, "hidden_size"):
            for key, x in layer.get_weight().items():
                yield f"{name}.{key}".lstrip("."), x.dequantize(), 0, False
        elif any(hasattr(layer, packed) for packed in ("qweight", "weight_packed")):
            unread.append(name)
    if unread:
        warnings.warn(
            f"the report leaves out {', '.join(folded(unread))}, whose quantized form it cannot "
            "read; take it before you quantize",
            stacklevel=3,
        )


def _dequantized(x: Tensor) -> Tensor | None:
    """torchao's weights are tensors of its own classes."""
    if type(x).__torch_dispatch__ is Tensor.__torch_dispatch__:
        return x
    try:
        return x.dequantize()
    except (NotImplementedError, RuntimeError, TypeError):
        return None
