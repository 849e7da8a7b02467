"""How axes pass through matrix products and convolutions, which read channels and make others."""

import numpy as np
from torch import Tensor

from .._model._survey import Entry
from ._ledger import Axes, Axis, Ledger, Operand, holding, is_constant, varying
from ._maps import pointwise
from ._moves import Call, operands, unknown

INPUTS = "they are the model's inputs"


def _links_of(entry: Entry) -> np.ndarray:
    """For each output and input of a matrix weight, whether any tap or expert connects them."""
    assert entry.matrix is not None
    weight = entry.param.detach().movedim((entry.matrix.output_dim, entry.matrix.input_dim), (0, 1))
    return weight.unsqueeze(-1).flatten(2).any(dim=2).cpu().numpy()


class Products:
    def __init__(self, matrices: dict[str, Entry]) -> None:
        self.links = {name: _links_of(entry) for name, entry in matrices.items()}
        self._weights: dict[int, tuple[Entry, Axis | None]] = {}
        # For each weight that ran, the constant that each input holds, or NaN. A constant that
        # does not act as a bias would, as before a padded convolution, is NaN too.
        self.constants: dict[str, np.ndarray] = {}
        self.settled: set[str] = set()

    def register(self, entry: Entry, axes: Axes) -> None:
        assert entry.matrix is not None
        if (inputs := axes[entry.matrix.input_dim]) is not None:
            self._weights[id(inputs)] = entry, axes[entry.matrix.output_dim]

    def is_weight(self, x: Operand) -> bool:
        return any(id(axis) in self._weights for axis in x.axes)

    def multiply(self, ledger: Ledger, call: Call, out: Tensor) -> Axes:
        factors = [x for name, x in call.items() if isinstance(x, Operand) and name != "offs"]
        *bias, a, b = factors
        if min(len(a.shape), len(b.shape)) < 2:
            return unknown(ledger, call, out)
        axes = [None] * (out.ndim - 2) + [varying(a.axes[-2]), varying(b.axes[-1])]
        if len(a.shape) == len(b.shape) == out.ndim == 3:
            axes[0] = ledger.join([a.axes[0], b.axes[0]])
        else:
            ledger.block([*a.axes[:-2], *b.axes[:-2]])
        for dim, inputs, summed, made in (
            (-1, a.as_input(-1), b.axes[-2], b.axes[-1]),
            (-2, b.as_input(-2), a.axes[-1], a.axes[-2]),
        ):
            if id(summed) in self._weights:
                constant = self._read(ledger, inputs, summed, made, 1, acts_as_bias=True)
                axes[dim] = holding(made, constant, out, dim)
                break
        else:
            ledger.block([a.axes[-1], b.axes[-2]], _not_a_layer(ledger))
        product = Operand(out, tuple(out.shape), tuple(axes))
        return pointwise(ledger, {"terms": [product, *bias]}, out)

    def convolve(self, ledger: Ledger, call: Call, out: Tensor) -> Axes:
        x, weight, *bias = operands(call)
        ledger.block([*x.axes[2:], *weight.axes[2:]])
        inputs, groups, is_transposed = x.as_input(1), call["groups"], call["transposed"]
        is_even = not is_transposed and not any(call["padding"])
        summed, made = weight.axes[1::-1] if not is_transposed else weight.axes[:2]
        if 1 < groups == x.shape[1]:
            ledger.block([weight.axes[1]])
            axis = _depthwise(ledger, inputs, weight, out, is_even=is_even)
        elif id(summed) in self._weights:
            ledger.join_parts(weight.axes[0], groups)
            copies = 1 if is_transposed else groups
            acts_as_bias = is_even and groups == 1
            constant = self._read(ledger, inputs, summed, made, copies, acts_as_bias=acts_as_bias)
            if is_transposed and made is not None:
                made, constant = np.tile(made, groups), np.tile(constant, groups)
            axis = holding(made, constant, out, 1)
        elif x.shape[1] == 1 and made is not None:
            is_blank = ~weight.tensor.movedim(int(is_transposed), 0).flatten(1).any(dim=1)
            axis = holding(made, is_blank.cpu().numpy(), out, 1)
        else:
            ledger.block([inputs, *weight.axes], _not_a_layer(ledger))
            axis = None
        if bias and ledger.join([axis, bias[0].axes[0]]) is None:
            axis = None
        return (varying(x.axes[0]), axis, *[None] * (out.ndim - 2))

    def _read(
        self,
        ledger: Ledger,
        inputs: Axis | None,
        summed: Axis | None,
        made: Axis | None,
        copies: int,
        *,
        acts_as_bias: bool,
    ) -> np.ndarray:
        """Couple a weight to its inputs, and return which of its outputs are constant."""
        assert summed is not None
        entry, outputs = self._weights[id(summed)]
        if inputs is None and not self.constants:
            ledger.block([summed], INPUTS)
        ledger.join([inputs, np.tile(summed, copies)])
        values = np.full(len(summed), np.nan)
        if inputs is not None:
            values[(inputs["constant"].reshape(copies, -1) == 0).all(axis=0)] = 0
            values = inputs["constant"] if acts_as_bias else values
        if entry.name not in self.settled:
            earlier = self.constants.get(entry.name, values)
            self.constants[entry.name] = np.where(earlier == values, values, np.nan)
        if made is None or made is not outputs:
            return np.zeros(0 if made is None else len(made), bool)
        # Each expert would turn a constant into another.
        is_stack = entry.param.ndim > 2 and not hasattr(entry.layer, "kernel_size")
        unsettled = values != 0 if is_stack else np.isnan(values)
        return ~(self.links[entry.name] & unsettled).any(axis=1)


def _depthwise(
    ledger: Ledger, inputs: Axis | None, weight: Operand, out: Tensor, *, is_even: bool
) -> Axis | None:
    if inputs is None or weight.shape[1] > 1:
        ledger.block([inputs, weight.axes[0]], f"{ledger.place} has a fixed number of filters")
        return None
    inputs = inputs.repeat(weight.shape[0] // len(inputs))
    constant = is_constant(inputs) if is_even else inputs["constant"] == 0
    constant |= ~weight.tensor.flatten(1).any(dim=1).cpu().numpy()
    return holding(ledger.join([inputs, weight.axes[0]]), constant, out, 1)


def _not_a_layer(ledger: Ledger) -> str:
    return f"{ledger.place} sums over them with no plain weight of a known layer"
