"""The targets that remove whole units: `Channels` and `Heads`."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..._core._checks import integer, share
from ._sets import CoupledSet


@dataclass(frozen=True)
class Channels:
    """A target for pruning: remove this share of the hidden channels or neurons.

    Each set of channels loses the share, in all the layers that make, normalise or read it.
    `shrink` then gives the smaller model. `sparsify` needs `example_inputs` to find the sets.

    Args:
        fraction: The share to remove, in [0, 1). The count is rounded up.
        round_to: Keep a multiple of this many channels, the nearest one.

    Examples:
        >>> from torch import nn
        >>> model, x = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 1)), torch.randn(4, 3)
        >>> optimizer = torch.optim.AdamW(model.parameters())
        >>> handle = px.sparsify(model, optimizer, px.Channels(0.75), steps=1, example_inputs=x)
        >>> model(x).sum().backward()
        >>> optimizer.step()
        >>> px.shrink(model, x)[0].out_features
        2
    """

    fraction: float
    _: KW_ONLY
    round_to: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", share("fraction", self.fraction, below_one=True))
        object.__setattr__(self, "round_to", integer("round_to", self.round_to, 1))

    def _count(self, units: CoupledSet) -> int:
        kept = units.size - math.ceil(self.fraction * units.size * (1 - 1e-14))
        per_unit = min(member.index.shape[1] for member in units.members)
        step = self.round_to // math.gcd(self.round_to, per_unit)
        multiples = min(math.floor(kept / step + 0.5), units.size // step)
        return max(units.size - max(multiples, 1) * step, 0) if self.fraction else 0


@dataclass(frozen=True)
class Heads:
    """A target for pruning: remove this share of each layer's attention heads.

    Under grouped-query attention, a key-value head goes with all its query heads. `sparsify` needs
    `example_inputs` to find the heads. `shrink` then gives the smaller model.

    Args:
        fraction: The share to remove, in [0, 1). The count is rounded to the nearest.

    Examples:
        >>> [px.Channels(0.5), px.Heads(0.25)]  # A list prunes both.
        [Channels(fraction=0.5, round_to=1), Heads(fraction=0.25)]
    """

    fraction: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", share("fraction", self.fraction, below_one=True))

    def _count(self, units: CoupledSet) -> int:
        return min(math.floor(self.fraction * units.size + 0.5), units.size - 1)


Structure = Channels | Heads


def structures_in(target: Any) -> list[Structure]:
    """Empty for a target of another kind."""
    if not isinstance(target, list | tuple):
        return [target] if isinstance(target, Structure) else []
    kinds = [type(item) for item in target]
    if not kinds or len(set(kinds)) < len(kinds) or not set(kinds) <= {Channels, Heads}:
        raise TypeError(f"a list of targets holds one Channels, one Heads or both; got {target!r}")
    return list(target)
