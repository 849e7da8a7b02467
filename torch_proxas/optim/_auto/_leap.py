"""Go on along the way that the last inner loop took, as far as it promises to pay.

Two anchors give the exact slope and the mean curvature along the line between them, and so a
model of the loss on it, at no cost in gradients. It speeds up directions that are nearly flat.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..._core._packs import packs_of
from ._sums import summed

# Multiples of the last loop's move, from 1/4 to 32.
_LENGTHS = [2 ** (half / 2) for half in range(-4, 11)]


class Anchor(NamedTuple):
    point: list[Tensor]
    gradient: list[Tensor]


def choose_leap(
    old: Anchor,
    new: Anchor,
    penalty: Callable[[list[Tensor]], float],
    spare: list[Tensor],
    risk: float,
) -> tuple[float, float]:
    """The length, and the change of loss that the model predicts. `spare` is overwritten.

    The model's curvature may cost up to `risk`, since the true one can be much larger.
    """

    def terms(x: Tensor, g: Tensor, old_x: Tensor, old_g: Tensor) -> list[Tensor]:
        move = x - old_x
        return [move * g, move * (g - old_g)]

    slope, curvature, _ = summed(terms, *new, *old)
    chosen, lowest = (0.0, 0.0), penalty(new.point)
    for length in _LENGTHS if curvature > 0 else ():
        bend = curvature * length**2 / 2
        extend_(spare, new.point, old.point, length)
        value = slope * length + bend + penalty(spare)
        if bend > risk or not value < lowest:
            break
        chosen, lowest = (length, slope * length + bend), value
    return chosen


def extend_(targets: list[Tensor], new: list[Tensor], old: list[Tensor], length: float) -> None:
    for pack in packs_of(targets, new, old):
        here = pack.read(1)
        pack.write_(0, (here - pack.read(2)).mul_(length).add_(here))
