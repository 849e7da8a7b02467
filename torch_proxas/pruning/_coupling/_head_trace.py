"""A trace that finds attention heads by what a model computes.

Heads are channels that a view has grouped, and along which a product of two activations, or a
fused attention kernel, then runs. Where an operation may or may not follow their number, these
rules assume that it does. Running the smaller model settles that.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor, nn

from .._model._access import outputs_of
from .._model._survey import Entry
from . import _moves
from ._head_ledger import HeadLedger
from ._ledger import Axes, Axis, Operand, varying
from ._moves import Call, operands
from ._rules import Rule, name_of
from ._trace import Trace


class HeadTrace(Trace):
    ledger: HeadLedger

    def __init__(self, model: nn.Module, matrices: dict[str, Entry]) -> None:
        super().__init__(model, matrices, HeadLedger())
        for name, entry in matrices.items():
            if entry.matrix is not None and name in self.axes:
                self.ledger.note_made(self.axes[name][entry.matrix.output_dim])

    def _outputs(self, result: Any) -> list[Tensor]:
        return outputs_of(result)

    def _axes_after(self, rule: Rule, operation: Any, call: Call, out: Any) -> Any:
        name, xs = name_of(operation), operands(call)
        if name in ("bmm", "baddbmm") and not any(map(self.products.is_weight, xs)):
            self.ledger.note_heads(x.axes[0] for x in xs[-2:])
        if rule is _moves.unknown and ("attention" in name or "attn" in name):
            return _attended(self.ledger, xs, out)
        if name == "embedding":
            return (None,) * (out.ndim - 1) + (varying(xs[0].axes[1]),)
        if name == "mean" and out.ndim and _averages_maps(self.ledger, call):
            return (None,) * out.ndim
        return _RULES.get(rule, rule)(self.ledger, call, out)


def _averages_maps(ledger: HeadLedger, call: Call) -> bool:
    """`MultiheadAttention` does, even if nobody looks at the result."""
    x, dims = call["self"], list(call.get("dim") or ())
    return (
        len(dims) == 1
        and dims[0] % len(x.shape) == len(x.shape) - 3
        and ledger.is_heads(x.axes[-3])
    )


def _attended(ledger: HeadLedger, xs: list[Operand], out: Any) -> Axes:
    """A fused kernel. Its heads lie before or after the positions, and keys may have fewer."""
    query = xs[0]
    dims = [d for d in (-3, -2) if len(query.shape) > 2 and ledger.is_made(query.axes[d])]
    if not dims or getattr(out, "shape", ())[:-1] != query.shape[:-1]:
        return _moves.unknown(ledger, {"operands": xs}, out)
    dim, count = dims[0], query.shape[dims[0]]
    own = [x.axes[dim] for x in xs if len(x.shape) > 2]
    shared = [
        axis.repeat(count // len(axis))
        for axis in own
        if axis is not None and not count % len(axis)
    ]
    ledger.note_heads(shared)
    axes: list[Axis | None] = [None] * out.ndim
    axes[dim] = ledger.join(shared)
    return tuple(axes)


def _reshaped(ledger: HeadLedger, call: Call, out: Tensor) -> Axes:
    x: Operand = call["self"]
    if out.dtype != x.tensor.dtype or not out.numel():
        return _moves.unknown(ledger, call, out)
    landed: list[list[Axis]] = [[] for _ in out.shape]
    for dim, axis in enumerate(x.axes):
        if axis is not None:
            stride = math.prod(x.shape[dim + 1 :])
            whole = _moves.landing(axis, stride, out.shape)
            for place, part in [whole] if whole else _spread(ledger, axis, stride, out):
                landed[place].append(part)
    return tuple(ledger.likeliest(axes) if axes else None for axes in landed)


def _spread(ledger: HeadLedger, axis: Axis, stride: int, out: Tensor) -> list[tuple[int, Axis]]:
    """The dimensions of the new shape that an axis covers, each with an axis of its own."""
    covered = []
    for dim, size in enumerate(out.shape):
        inner = math.prod(out.shape[dim + 1 :])
        low, high = max(inner, stride), min(inner * size, stride * len(axis))
        if low < high and (low % inner or low % stride or high % low or inner * size % high):
            break
        if low < high:
            covered.append((dim, high // low, low // inner, inner * size // high))
    if math.prod(shape := [size for _, size, _, _ in covered]) != len(axis):
        ledger.block([axis], f"{ledger.place} mixes them with another dimension")
        return []
    return [
        (dim, np.tile(factor.repeat(repeats), copies))
        for (dim, _, repeats, copies), factor in zip(
            covered, ledger.factors(axis, shape), strict=True
        )
        if factor is not None
    ]


def _sliced(ledger: HeadLedger, call: Call, out: Tensor) -> Axes:
    axes, dim = list(call["self"].axes), call.get("dim", 0)
    if axes[dim] is not None and out.shape[dim] != len(axes[dim]):
        part = axes[dim][call.get("start") : call.get("end") : call.get("step")]
        axes[dim] = part if len(part) > 1 else None
    return tuple(axes)


def _split(ledger: HeadLedger, call: Call, out: Any) -> list[Axes]:
    axes, dim = call["self"].axes, call.get("dim", 0) % out[0].ndim
    ends = np.cumsum([part.shape[dim] for part in out])[:-1]
    parts: list[Any] = [()] * len(out) if axes[dim] is None else np.split(axes[dim], ends)
    return [(*axes[:dim], part if len(part) > 1 else None, *axes[dim + 1 :]) for part in parts]


def _unknown(ledger: HeadLedger, call: Call, out: Any) -> Axes:
    """Operations such as `gather` leave the leading dimensions alone."""
    shape, found = getattr(out, "shape", ()), list[Axis | None]()
    xs = [x for x in operands(call) if len(x.shape) > 1]
    for dim, size in enumerate(shape[:-1]):
        xs = [x for x in xs if x.shape[dim : dim + 1] == (size,)]
        found.append(ledger.join([x.axes[dim] for x in xs]))
    return (*found, None)[: len(shape)]


_RULES: dict[Rule, Rule] = {
    _moves.reshaped: _reshaped,
    _moves.sliced: _sliced,
    _moves.split: _split,
    _moves.unknown: _unknown,
    _moves.restrided: _unknown,
}
