"""Decide what `Channels` and `Heads` remove from a model, and say why the rest stays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from ..._core._tensors import has_values, is_sharded
from .._model._access import Example, whole_model
from .._model._choice import ELSEWHERE, EXCLUDED, FROZEN, VECTOR, Choice
from .._model._survey import Entry
from .._model._trials import examined
from ._constraint import Coupled, Slices
from ._cut import Cut, feasible_cuts, removal_of
from ._heads import head_sets
from ._sets import CoupledSet, find_couplings, matrices_of
from ._targets import Channels, Heads, Structure


class Plan(NamedTuple):
    prox: Coupled
    # All the parameters that the prox acts on, biases and norm layers included.
    entries: list[Entry]
    # For each weight that loses outputs, how many; for each other parameter, why it does not.
    details: dict[str, str]
    spared: dict[str, str]


class Request(NamedTuple):
    """A target, and the names of the weights whose outputs it may remove."""

    target: Structure
    names: set[str]
    # Where the request comes from, as the start of an error's message.
    origin: str = ""


def plan(
    choice: Choice, requests: list[Request], spared: dict[str, str], example_inputs: Any
) -> Plan:
    """`spared` has a reason for each parameter that is in no request."""
    model, targets = choice.model, list(dict.fromkeys(request.target for request in requests))
    fixed = {e.name: why for e in choice.entries if (why := choice.obstacle(e))}
    cuts, seen, heads = [], list[CoupledSet](), list[CoupledSet]()
    for kind in dict.fromkeys(map(type, targets)):
        own = [request for request in requests if isinstance(request.target, kind)]
        if kind is Heads and (example_inputs is None or not _is_whole(model)):
            sets = _checked_heads(model, head_sets(model, None), has_run=False)
            found = _cuts(own, sets, spared, fixed)
        elif example_inputs is None:
            raise TypeError("Channels needs example_inputs=, to find which layers share channels")
        else:
            example = Example(whole_model(model, "Channels"), example_inputs)
            with examined(model, example):
                if kind is Heads:
                    sets = _checked_heads(model, head_sets(model, example), has_run=True)
                else:
                    sets, *_, may_attend = find_couplings(model, example)
                    if may_attend and not any(isinstance(target, Heads) for target in targets):
                        heads = head_sets(model, example)
                found = feasible_cuts(model, example, _cuts(own, sets, spared, fixed))
        seen = seen + sets if kind is Heads else sets + seen
        made = {member.name for cut in found for member in cut.units.having("makes")}
        for target, names, origin in own:
            if made.isdisjoint(names):
                obstacles = _obstacles(sets, names if origin else None)
                raise ValueError(f"{origin}{target!r} has nothing to prune:{obstacles}")
        cuts += found
    for units in heads:
        units.obstacle = "attention heads; see Heads"
    return _assembled(choice, targets, cuts, seen + heads, spared)


def _is_whole(model: nn.Module) -> bool:
    return all(has_values(p) and not is_sharded(p) for p in model.parameters())


def _checked_heads(model: nn.Module, sets: list[CoupledSet], *, has_run: bool) -> list[CoupledSet]:
    kind = type(model).__name__
    if not sets and not has_run:
        raise ValueError(
            f"Heads finds the attention in {kind} by running it; pass example_inputs=, before any "
            "sharding"
        )
    if not sets:
        raise ValueError(
            f"Heads found no attention with several heads in {kind}, on these inputs. Merge any "
            "adapters first, describe the layer with register_attention, or prune with Channels"
        )
    return sets


def _cuts(
    requests: list[Request], sets: list[CoupledSet], spared: dict[str, str], fixed: dict[str, str]
) -> list[Cut]:
    """A layer's channels are its outputs, so the layers that make a set decide on it."""
    cuts, targets = [], {name: request.target for request in requests for name in request.names}
    for units in (units for units in sets if not units.obstacle):
        makers = [member.name for member in units.having("makes")]
        against = [(n, spared.get(n, "it has another target")) for n in makers if n not in targets]
        against += [(m.name, fixed[m.name]) for m in units.having("reads") if m.name in fixed]
        against += [
            (m.name, EXCLUDED) for m in units.having("follows") if spared.get(m.name) == EXCLUDED
        ]
        if against:
            units.obstacle = "coupled to {}: {}".format(*against[0])
            continue
        target = targets[makers[0]]
        if other := next((name for name in makers if targets[name] != target), None):
            raise ValueError(
                f"{makers[0]} and {other} make the same channels, but have the targets {target!r} "
                f"and {targets[other]!r}; give both the same"
            )
        if count := target._count(units):
            cuts.append(Cut(units, np.arange(units.size) < count))
        else:
            units.obstacle = f"{target!r} rounds to none of its {units.size}"
    return cuts


def _obstacles(sets: list[CoupledSet], names: set[str] | None) -> str:
    makers = (
        [m for m in units.having("makes") if names is None or m.name in names] for units in sets
    )
    reasons = {own[0].name: units.obstacle for own, units in zip(makers, sets, strict=True) if own}
    lines = [
        f"\n  {name}: {why}".replace(f"coupled to {name}: ", "") for name, why in reasons.items()
    ]
    more = f"\n  and {len(lines) - 12} more" if len(lines) > 12 else ""
    return "".join(lines[:12]) + more or " the model has no known layer with hidden channels"


def _assembled(
    choice: Choice,
    targets: Sequence[Structure],
    cuts: list[Cut],
    seen: list[CoupledSet],
    spared: dict[str, str],
) -> Plan:
    model, everything, matrices = choice.model, choice.entries, matrices_of(choice.model)
    touched = {member.name for cut in cuts for member in cut.units.members}
    entries = [
        e for e in everything if e.name in touched and choice.obstacle(e) not in (FROZEN, ELSEWHERE)
    ]
    position = {entry.name: i for i, entry in enumerate(entries)}
    quotas = [(cut.units.size, int(cut.chosen.sum())) for cut in cuts]
    prox = Coupled(" and ".join(map(repr, targets)), quotas, _slices(cuts, position, entries))
    made = {(m.name, m.dim) for cut in cuts for m in cut.units.having("makes")}
    details = {
        name: f"{gone.sum()} of {len(gone)} outputs"
        for name, dims in removal_of(model, cuts).items()
        for dim, gone in dims.items()
        if (name, dim) in made
    }
    obstacles = {m.name: units.obstacle for units in seen for m in units.having("makes")}
    reasons = {}
    for entry in (entry for entry in everything if entry.name not in details):
        reason = spared.get(entry.name) or obstacles.get(entry.name) or _untargeted(targets)
        if entry.name in position:
            loss = "loses only inputs" if entry.name in matrices else "goes with its channels"
            reason = VECTOR if reason == VECTOR else f"{loss}; {reason}"
        reasons[entry.name] = reason
    return Plan(prox, entries, details, reasons)


def _slices(cuts: list[Cut], position: dict[str, int], entries: list[Entry]) -> list[Slices]:
    found: dict[tuple[str, int], Slices] = {}
    first = 0
    for units, _ in cuts:
        numbers = np.arange(first, first + units.size)[:, None]
        for name, dim, index, role in (m for m in units.members if m.name in position):
            p, matrix = entries[position[name]].param, entries[position[name]].matrix
            # The inputs of a grouped transposed convolution cannot stand in for each other.
            mixes = role == "reads" and matrix is not None and matrix.input_groups == 1
            blank = Slices(position[name], dim, np.full(p.shape[dim], -1), role, mixes)
            found.setdefault((name, dim), blank).unit_at[index] = numbers
        first += units.size
    return list(found.values())


def _untargeted(targets: Sequence[Structure]) -> str:
    has_channels = any(isinstance(target, Channels) for target in targets)
    return "it has a single output" if has_channels else "it makes no heads"
