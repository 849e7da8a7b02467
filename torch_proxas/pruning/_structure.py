"""`Channels` and `Heads`, and the plan that `sparsify` makes for them."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from .._checks import integer, share
from ..prox._base import Penalty
from ..prox._coupled import Coupled, Slices
from ._choice import VECTOR, Selectors, choose
from ._coupling._heads import KNOWN, head_sets
from ._coupling._sets import CoupledSet, find_couplings, matrices_of
from ._cut import Cut, feasible_cuts
from ._example import Example, examined, whole_model
from ._survey import Entry, survey


@dataclass(frozen=True)
class Channels:
    """A target for `sparsify`: remove this share of the hidden channels or neurons.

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
    """A target for `sparsify`: remove this share of each layer's attention heads.

    Under grouped-query attention, a key-value head goes with all its query heads. It works in
    Llama, Mistral, Qwen2, BERT, RoBERTa and timm's ViT. `shrink` then gives the smaller model.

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


class Plan(NamedTuple):
    prox: Coupled
    # All the parameters that the prox acts on, biases and norm layers included.
    entries: list[Entry]
    # For each weight that loses outputs, how many; for each other parameter, why it does not.
    details: dict[str, str]
    spared: dict[str, str]


def structures_in(target: Any) -> list[Structure]:
    """Empty for a target of another kind."""
    if not isinstance(target, list | tuple):
        return [target] if isinstance(target, Structure) else []
    kinds = [type(item) for item in target]
    if not kinds or len(set(kinds)) < len(kinds) or not set(kinds) <= {Channels, Heads}:
        raise TypeError(f"a list of targets holds one Channels, one Heads or both; got {target!r}")
    return list(target)


def plan(
    model: nn.Module,
    trained: set[int],
    targets: Sequence[Structure],
    include: Selectors | None,
    exclude: Selectors,
    example_inputs: Any,
) -> Plan:
    spared = choose(model, trained, Penalty(), include, exclude, for_units=True)[1]
    fixed = choose(model, trained, Penalty(), "*", ())[1]
    heads, cuts, seen = list(head_sets(model)), [], []
    for target in targets:
        if isinstance(target, Heads):
            if not heads:
                raise ValueError(
                    f"Heads knows the plain attention layers of {KNOWN}, and "
                    f"{type(model).__name__} has none of them. Merge any adapters first, or "
                    "prune its MLPs with Channels"
                )
            found = _cuts(target, heads, spared, fixed)
            seen += heads
        else:
            if example_inputs is None:
                raise TypeError(
                    "Channels needs example_inputs=, to find which layers share channels"
                )
            example = Example(whole_model(model, "Channels"), example_inputs)
            with examined(model):
                sets = find_couplings(model, example).sets
                found = feasible_cuts(model, example, _cuts(target, sets, spared, fixed))
            seen = sets + seen
        if not found:
            raise ValueError(f"{target!r} has nothing to prune:{_obstacles(seen, target, heads)}")
        cuts += found
    return _assembled(model, trained, targets, cuts, seen, spared)


def _cuts(
    target: Structure, sets: list[CoupledSet], spared: dict[str, str], fixed: dict[str, str]
) -> list[Cut]:
    """A layer's channels are its outputs, so the layers that make a set decide on it."""
    cuts = []
    for units in (units for units in sets if not units.obstacle):
        against = [(m.name, spared[m.name]) for m in units.having("makes") if m.name in spared]
        against += [(m.name, fixed[m.name]) for m in units.having("reads") if m.name in fixed]
        if against:
            units.obstacle = "coupled to {}: {}".format(*against[0])
        elif count := target._count(units):
            cuts.append(Cut(units, np.arange(units.size) < count))
        else:
            units.obstacle = f"{target!r} rounds to none of its {units.size}"
    return cuts


def _obstacles(seen: list[CoupledSet], target: Structure, heads: list[CoupledSet]) -> str:
    sets = heads if isinstance(target, Heads) else [units for units in seen if units not in heads]
    reasons = {m.name: units.obstacle for units in sets for m in units.having("makes")[:1]}
    lines = [
        f"\n  {name}: {why}".replace(f"coupled to {name}: ", "") for name, why in reasons.items()
    ]
    more = f"\n  and {len(lines) - 12} more" if len(lines) > 12 else ""
    return "".join(lines[:12]) + more or " the model has no known layer with hidden channels"


def _assembled(
    model: nn.Module,
    trained: set[int],
    targets: Sequence[Structure],
    cuts: list[Cut],
    seen: list[CoupledSet],
    spared: dict[str, str],
) -> Plan:
    everything, matrices = survey(model), matrices_of(model)
    touched = {member.name for cut in cuts for member in cut.units.members}
    entries = [
        e
        for e in everything
        if e.name in touched and e.param.requires_grad and id(e.param) in trained
    ]
    position = {entry.name: i for i, entry in enumerate(entries)}
    slices: dict[tuple[str, int], Slices] = {}
    losses: dict[str, int] = {}
    first = 0
    for units, chosen in cuts:
        for name, dim, index, role in (m for m in units.members if m.name in position):
            p, matrix = entries[position[name]].param, getattr(matrices.get(name), "matrix", None)
            # The inputs of a grouped transposed convolution cannot stand in for each other.
            mixes = role == "reads" and matrix is not None and matrix.input_groups == 1
            blank = Slices(position[name], dim, np.full(p.shape[dim], -1), role, mixes)
            slices.setdefault((name, dim), blank).unit_at[index] = (
                first + np.arange(units.size)[:, None]
            )
            losses[name] = losses.get(name, 0) + (index[chosen].size if role == "makes" else 0)
        first += units.size
    quotas = [(cut.units.size, int(cut.chosen.sum())) for cut in cuts]
    prox = Coupled(" and ".join(map(repr, targets)), quotas, list(slices.values()))
    details = {
        name: f"{count} of {matrices[name].param.shape[matrices[name].matrix.output_dim]} outputs"  # type: ignore[union-attr]
        for name, count in losses.items()
        if count
    }
    obstacles = {m.name: units.obstacle for units in seen for m in units.having("makes")}
    for units in head_sets(model) if not any(isinstance(t, Heads) for t in targets) else ():
        obstacles.update({m.name: "attention heads; see Heads" for m in units.having("makes")})
    reasons = {}
    for entry in (entry for entry in everything if entry.name not in details):
        reason = spared.get(entry.name) or obstacles.get(entry.name) or _untargeted(targets)
        if entry.name in position:
            loss = "loses only inputs" if entry.name in matrices else "goes with its channels"
            reason = VECTOR if reason == VECTOR else f"{loss}; {reason}"
        reasons[entry.name] = reason
    return Plan(prox, entries, details, reasons)


def _untargeted(targets: Sequence[Structure]) -> str:
    has_channels = any(isinstance(target, Channels) for target in targets)
    return "it has a single output" if has_channels else "it makes no heads"
