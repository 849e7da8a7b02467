"""Follow a product's result to the sum in which it joins a residual stream.

A layer that feeds such a sum can also make up for the error that the stream has gathered so far.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._coupling._rules import name_of
from .._model._access import memory_of
from ._sites import Use, base_of

_NORMS = ("native_batch_norm", "_native_batch_norm_legit_no_training", "cudnn_batch_norm")


class _Trail(NamedTuple):
    use: Use
    result: Tensor
    # The tensor that holds the result now, in the same layout, and by what it has been multiplied.
    holder: Tensor
    scale: Tensor | float


class Join(NamedTuple):
    use: Use
    # The other term of the sum, as rows in the units of the product.
    stream: Callable[[], Tensor]


class Trails:
    def __init__(self) -> None:
        self._trails: dict[int, _Trail] = {}

    def start(self, use: Use, result: Tensor) -> None:
        self._trails[memory_of(result)] = _Trail(use, result, result, 1.0)

    def joins(self, operation: Any, args: Any) -> list[Join]:
        """Call it before an operation runs, since a sum may overwrite one of its terms."""
        if name_of(operation) != "add" or len(args) != 2 or not all(map(_is_activation, args)):
            return []
        found = []
        for own, other in (args, reversed(args)):
            trail = self._trails.get(memory_of(own))
            is_whole = trail is not None and own.numel() == trail.result.numel()
            if trail is not None and is_whole and own.shape == other.shape:
                found.append(Join(trail.use, _as_rows(trail, own, other)))
        return found

    def follow(self, operation: Any, args: Any, result: Any) -> None:
        """A trail goes on through views, copies, biases and BatchNorm, and ends anywhere else."""
        if operation.is_view or (name := name_of(operation)) == "_unsafe_view":
            return
        for position, x in enumerate(args):
            if not isinstance(x, Tensor) or (trail := self._trails.pop(memory_of(x), None)) is None:
                continue
            out = result[0] if name in _NORMS else result
            is_bias = name == "add" and not _is_activation(args[1])
            goes_on = not position and (name in ("clone", *_NORMS) or is_bias)
            if not goes_on or (out.shape, out.stride()) != (x.shape, x.stride()):
                continue
            if name not in _NORMS:
                self._trails[memory_of(out)] = trail._replace(holder=out)
            elif x.shape == trail.result.shape and (scale := _norm_scale(args)) is not None:
                self._trails[memory_of(out)] = trail._replace(holder=out, scale=trail.scale * scale)


def _is_activation(x: Any) -> bool:
    return isinstance(x, Tensor) and x.ndim > 1 and not isinstance(base_of(x), nn.Parameter)


def _as_rows(trail: _Trail, own: Tensor, other: Tensor) -> Callable[[], Tensor]:
    def rows() -> Tensor:
        stream = torch.empty_like(trail.result)
        stream.as_strided(own.shape, own.stride()).copy_(other)
        return trail.use.rows(stream * trail.scale**-1)

    return rows


def _norm_scale(args: Any) -> Tensor | None:
    """Of a BatchNorm in eval mode. A channel that it all but switches off can repair nothing."""
    x, weight, _, _, variance, *settings = args
    if variance is None or settings[0] is True:
        return None
    scale = (variance + settings[-1]).rsqrt() * (1 if weight is None else weight)
    scale = scale.masked_fill(scale.abs() <= 0.1 * scale.abs().median(), torch.inf)
    return scale.view(-1, *[1] * (x.ndim - 2))
