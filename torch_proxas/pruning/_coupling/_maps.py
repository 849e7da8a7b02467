"""How axes pass through operations that treat each channel on its own."""

import numpy as np
from torch import Tensor

from ._ledger import Axes, Axis, Ledger, Operand, holding, is_constant, varying
from ._moves import Call, operands, unknown


def pointwise(ledger: Ledger, call: Call, out: Tensor, *, is_product: bool = False) -> Axes:
    xs, axes = operands(call), []
    for dim in range(-out.ndim, 0):
        spanning = [x.axes[dim] for x in xs if _spans(x, dim, out)]
        axis = ledger.join(spanning)
        if axis is not None:
            values = np.stack([each["constant"] for each in spanning if each is not None])
            constant = ~np.isnan(values).any(axis=0) & (len(spanning) == len(xs))
            axis = holding(axis, constant | (is_product & (values == 0).any(axis=0)), out, dim)
        axes.append(axis)
    return tuple(axes)


def _spans(x: Operand, dim: int, out: Tensor) -> bool:
    return len(x.shape) >= -dim and x.shape[dim] == out.shape[dim]


def multiplied(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    return pointwise(ledger, call, out, is_product=True)


def refilled(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    """New, perhaps random, values in the shape of the operands."""
    return tuple(map(varying, pointwise(ledger, call, out)))


def across(ledger: Ledger, x: Operand, dims: list[int], out: Tensor, *, keeps: str) -> Axes:
    """Mix values along `dims`. `keeps` says which constants survive: "all", "zero" or "none"."""
    mixed = {dim % len(x.shape) for dim in dims}
    ledger.block(x.axes[dim] for dim in mixed)
    is_dropped = out.ndim < len(x.shape)
    axes = [None if dim in mixed else axis for dim, axis in enumerate(x.axes)]
    axes = [axis for dim, axis in enumerate(axes) if not (is_dropped and dim in mixed)]
    for dim, axis in enumerate(axes):
        if axis is not None:
            constant = is_constant(axis) if keeps == "all" else axis["constant"] == 0
            axes[dim] = holding(axis, constant & (keeps != "none"), out, dim)
    return tuple(axes)


def along_dims(ledger: Ledger, call: Call, out: Tensor, *, keeps: str) -> Axes:
    """Reductions, softmax and the like. Without dimensions they take all."""
    if "other" in call:
        return pointwise(ledger, call, out)
    dims = call.get("dim", call.get("dims"))
    dims = [dims] if isinstance(dims, int) else dims
    if not dims or not call["self"].shape:
        return unknown(ledger, call, out)
    return across(ledger, call["self"], dims, out, keeps=keeps)


def spatial(ledger: Ledger, call: Call, out: Tensor, *, count: int, averages: bool) -> Axes:
    """Pooling, resizing and padding by reflection, of the last `count` dimensions."""
    takes_zeros = averages and (any(call.get("padding", ())) or call.get("ceil_mode"))
    keeps = "zero" if takes_zeros else "all"
    return across(ledger, operands(call)[0], list(range(-count, 0)), out, keeps=keeps)


def gated(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    """`glu` multiplies one half by the sigmoid of the other."""
    axes, dim = list(map(varying, call["self"].axes)), call.get("dim", -1)
    if (both := call["self"].axes[dim]) is not None:
        halves = both.reshape(2, -1)
        constant = is_constant(halves).all(axis=0) | (halves["constant"][0] == 0)
        axes[dim] = holding(ledger.join(list(halves)), constant, out, dim)
    return tuple(axes)


def padded(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    dims = [-1 - side // 2 for side, amount in enumerate(call["pad"]) if amount]
    return across(ledger, call["self"], dims, out, keeps="none" if call.get("value") else "zero")


def layer_norm(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    x, *affine = operands(call)
    dims = list(range(-len(call["normalized_shape"]), 0))
    reason = f"{ledger.place} normalises over them"
    ledger.block([*(x.axes[d] for d in dims), *(a for p in affine for a in p.axes)], reason)
    return across(ledger, x, dims, out, keeps="none")


def channel_norm(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    """Batch, instance and group norm. Only whole groups can go, as they share statistics."""
    x, *vectors = operands(call)
    ledger.block([x.axes[0], *x.axes[2:]])
    axis: Axis | None = ledger.join([x.axes[1], *(vector.axes[0] for vector in vectors)])
    if axis is not None and (own := x.axes[1]) is not None:
        constant = is_constant(own)
        if "group" in call:
            ledger.join(list(axis.reshape(call["group"], -1).T))
            groups = constant.reshape(call["group"], -1)
            constant = groups.all(axis=1).repeat(groups.shape[1])
        if call.get("weight") is not None:
            constant = constant | (call["weight"].axes[0]["constant"] == 0)
        axis = holding(axis, constant, out, 1)
    return (None, axis, *[None] * (out.ndim - 2))
