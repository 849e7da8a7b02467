"""How axes pass through operations that only move values.

An axis that passes unchanged stays the same object. That is how a product knows a weight.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._ledger import Axes, Axis, Ledger, Operand, varying

Call = dict[str, Any]


def same(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    x: Operand = call["self"]
    return x.axes if x.shape == out.shape else unknown(ledger, call, out)


def converted(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    axes = call["self"].axes
    return axes if out.is_floating_point() else tuple(map(varying, axes))


def restrided(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    """Pooling to one pixel restrides its result, which moves nothing."""
    is_pixel = out.ndim > 2 and math.prod(out.shape[2:]) == 1 and out.is_contiguous()
    return (same if is_pixel else unknown)(ledger, call, out)


def unknown(ledger: Ledger, call: Call, out: Any) -> Axes:
    for x in operands(call):
        ledger.block(x.axes)
    return (None,) * getattr(out, "ndim", 0)


def operands(call: Call) -> list[Operand]:
    lists = (value if isinstance(value, list) else [value] for value in call.values())
    return [x for values in lists for x in values if isinstance(x, Operand)]


def permuted(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    order = list(call.get("dims", range(out.ndim)))
    if "dims" not in call and out.ndim > 1:
        a, b = call.get("dim0", 0), call.get("dim1", 1)
        order[a], order[b] = order[b], order[a]
    return tuple(call["self"].axes[dim] for dim in order)


def reshaped(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    x: Operand = call["self"]
    if out.dtype != x.tensor.dtype or not out.numel():
        return unknown(ledger, call, out)
    landed: list[list[Axis]] = [[] for _ in out.shape]
    for dim, axis in enumerate(x.axes):
        if axis is None:
            continue
        if found := landing(axis, math.prod(x.shape[dim + 1 :]), out.shape):
            landed[found[0]].append(found[1])
        else:
            ledger.block([axis], f"{ledger.place} splits them over several dimensions")
    ledger.block(axis for axes in landed if len(axes) > 1 for axis in axes)
    return tuple(axes[0] if len(axes) == 1 else None for axes in landed)


def landing(axis: Axis, stride: int, shape: torch.Size) -> tuple[int, Axis] | None:
    """The one dimension of the new shape along which the ids vary, if there is one."""
    span = stride * len(axis)
    for dim, size in enumerate(shape):
        inner = math.prod(shape[dim + 1 :])
        if (inner, size) == (stride, len(axis)):
            return dim, axis
        if stride % inner == 0 and inner * size % span == 0:
            return dim, np.tile(axis.repeat(stride // inner), inner * size // span)
        if inner % stride == 0 and span % (inner * size) == 0 and size > 1:
            cube = axis.reshape(-1, size, inner // stride)
            if (cube["id"] == cube["id"][:1, :, :1]).all():
                return dim, cube[0, :, 0]
    return None


def repeated(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    """`expand` and `repeat`."""
    axes = (None,) * (out.ndim - len(call["self"].axes)) + call["self"].axes
    return tuple(
        axis if axis is None or len(axis) == size else np.tile(axis, size // len(axis))
        for axis, size in zip(axes, out.shape, strict=True)
    )


def selected(ledger: Ledger, call: Call, out: Any) -> Axes:
    """`select`, `unbind` and `index_select` pick positions by number."""
    axes, dim = list(call["self"].axes), call.get("dim", 0)
    if not axes:
        return unknown(ledger, call, out)
    ledger.block([axes[dim], *getattr(call.get("index"), "axes", ())])
    axes[dim] = None
    if out.ndim < len(axes):
        del axes[dim]
    return tuple(axes)


def sliced(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    axes, dim, step = list(call["self"].axes), call.get("dim", 0), call.get("step", 1)
    axis = axes[dim]
    if axis is not None and 1 < step < len(axis) == step * out.shape[dim]:
        # Interleaved parts, such as a fused gate's, stay aligned if they go together.
        parts = axis.reshape(-1, step).T
        axes[dim] = ledger.join(list(parts))
        return tuple(axes)
    return (same if call["self"].shape == out.shape else selected)(ledger, call, out)


def indexed(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    """x[indices] keeps the trailing dimensions that no index reaches."""
    x, indices = call["self"], call["indices"]
    masks = [i for i in indices if i is not None and i.tensor.dtype in (torch.bool, torch.uint8)]
    used = len(indices) + sum(len(mask.shape) - 1 for mask in masks)
    ledger.block([*x.axes[:used], *(axis for i in indices if i is not None for axis in i.axes)])
    return (None,) * (out.ndim - len(x.axes[used:])) + x.axes[used:]


def split(ledger: Ledger, call: Call, out: Any) -> list[Axes]:
    axes, dim = call["self"].axes, call.get("dim", 0) % out[0].ndim
    axis, sizes = axes[dim], {part.shape[dim] for part in out}
    parts: list[Axis | None] = [None] * len(out)
    if axis is not None and len(sizes) == 1 and min(sizes) > 1:
        ledger.join_parts(axis, len(out))
        parts = list(axis.reshape(len(out), -1))
    else:
        ledger.block([axis])
    return [(*axes[:dim], part, *axes[dim + 1 :]) for part in parts]


def concatenated(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    parts, dim = [x for x in call["tensors"] if len(x.shape) == out.ndim], call.get("dim", 0)
    axes = [
        None if d == dim % out.ndim else ledger.join([x.axes[d] for x in parts])
        for d in range(out.ndim)
    ]
    if any(x.axes[dim] is not None for x in parts):
        pieces = [x.as_input(dim) for x in parts]
        for i in (i for i, piece in enumerate(pieces) if piece is None):
            pieces[i] = ledger.fresh(parts[i].shape[dim])
            ledger.block([pieces[i]], f"{ledger.place} takes them from a width that cannot change")
        axes[dim] = np.concatenate(pieces)
    return tuple(axes)


def stacked(ledger: Ledger, call: Call, out: Tensor) -> Axes:
    axes = [ledger.join([x.axes[d] for x in call["tensors"]]) for d in range(out.ndim - 1)]
    axes.insert(call.get("dim", 0) % out.ndim, None)
    return tuple(axes)
