"""Turn a target, or a mapping of them, into the prox that each parameter gets."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._core._checks import share
from .._core._tensors import has_values, whole
from ..prox._base import Penalty, Prox, as_penalty
from ..prox._constraints import NM, Sparsity
from ..prox._group import Group
from ..prox._select._ranking import reserved, zeros_at_target
from ._coupling._plan import Request, plan
from ._coupling._targets import Structure, structures_in
from ._model._access import is_adapted, plain_name
from ._model._choice import EXCLUDED, VECTOR, Choice, listed, remedy
from ._model._survey import Entry

Single = float | Prox | Structure | Sequence[Structure]
Target = Single | Mapping[Any, Single]
UNMATCHED = "no key of the target matches it"


class Part(NamedTuple):
    prox: Prox
    entries: list[Entry]


class Assignment(NamedTuple):
    # No parameter is in two parts. They come in the model's order, whatever a mapping's is.
    parts: list[Part]
    # For each pruned weight, a remark on how much of it goes; for each other parameter, a reason.
    pruned: dict[str, str]
    spared: dict[str, str]


def assign(choice: Choice, target: Target, example_inputs: Any, caller: str) -> Assignment:
    """It changes nothing, so that a bad target is refused before any harm is done."""
    parts, requests, remarks = [], [], {}
    spared = {e.name: UNMATCHED if e.is_weight else VECTOR for e in choice.entries}
    spared.update({name: EXCLUDED for name in choice.excluded if spared[name] != VECTOR})
    for key, own, reached in _scopes(choice, target):
        origin = "" if key is None else f"for {key!r}, which matches {reached[0].name}: "
        try:
            structures = structures_in(own)
            prox = None if structures else _as_prox(own)
            reasons = _reasons(choice, key, reached, None if prox is None else as_penalty(prox))
            if not (chosen := [entry for entry in reached if not reasons[entry.name]]):
                raise ValueError(f"{caller} has nothing to prune: {remedy(reasons)}")
            if prox is not None:
                _check_choice(prox, chosen)
                parts.append(Part(prox, chosen))
                remarks.update({entry.name: "" if key is None else repr(prox) for entry in chosen})
        except (TypeError, ValueError) as error:
            raise type(error)(f"{origin}{error}") from None
        requests += [Request(each, {e.name for e in chosen}, origin) for each in structures]
        spared.update(reasons)
    spared = {name: reason for name, reason in spared.items() if reason}
    if requests:
        units = plan(choice, requests, spared, example_inputs)
        if shared := [entry.name for entry in units.entries if entry.name in remarks]:
            raise ValueError(
                f"{shared[0]} has the target {remarks[shared[0]]}, and would also lose inputs to "
                f"{units.prox!r}; remove the channels first, then shrink, and prune it afterwards"
            )
        parts.append(Part(units.prox, units.entries))
        spared = {name: reason for name, reason in units.spared.items() if name not in remarks}
        remarks.update(units.details)
    order = {entry.name: position for position, entry in enumerate(choice.entries)}
    parts.sort(key=lambda part: order[part.entries[0].name])
    return Assignment(parts, {name: remarks[name] for name in order if name in remarks}, spared)


def _scopes(choice: Choice, target: Target) -> list[tuple[Any, Any, list[Entry]]]:
    """Each key, its target and the weights that it matches. A single target has the key None."""
    if not isinstance(target, Mapping):
        return [(None, target, choice.entries)]
    if not target:
        raise ValueError("the target is an empty mapping; write one like {'*.mlp.*': 0.8}")
    scopes, owners = [], dict[str, Any]()
    for key, own in target.items():
        names = choice.matching("target", key)
        if not (reached := [e for e in choice.entries if e.name in names and e.is_weight]):
            raise ValueError(f"target has {key!r}, which matches no weight, but only {min(names)}")
        for entry in (entry for entry in reached if entry.name not in choice.excluded):
            if owners.setdefault(entry.name, key) is not key:
                raise ValueError(
                    f"{entry.name} matches both {owners[entry.name]!r} and {key!r}; write the "
                    "keys of the target so that each weight matches at most one"
                )
        scopes.append((key, own, reached))
    return scopes


def _reasons(
    choice: Choice, key: Any, reached: list[Entry], penalty: Penalty | None
) -> dict[str, str]:
    """For each parameter, why it is spared, or "". A key overrides the defaults for a layer that
    it gives by name or type, and if the defaults would leave it nothing."""

    def is_named(use: Entry) -> bool:
        names = [use.name, use.weight_name, use.layer_name]
        names += [plain_name(name, is_adapted=is_adapted(choice.model)) for name in names]
        return any(
            s in names if isinstance(s, str) else isinstance(use.layer, s) for s in listed(key)
        )

    def reason(entry: Entry, *, by_default: bool) -> str:
        return choice.reason(entry, penalty, by_default=by_default) or ""

    found = {
        e.name: reason(e, by_default=key is None or not any(map(is_named, e.uses))) for e in reached
    }
    if key is None or not all(found.values()):
        return found
    return {e.name: reason(e, by_default=e.is_adapter) for e in reached}


def _as_prox(target: Any) -> Prox:
    if isinstance(target, type):
        raise TypeError(f"target is the class {target.__name__}; call it with its arguments")
    if isinstance(target, Penalty) or callable(target):
        return target
    if isinstance(target, bool) or not hasattr(target, "__float__"):
        raise TypeError(
            "target must be a share of zeros such as 0.9, or a penalty such as NM(2, 4); "
            f"got {target!r}"
        )
    return Sparsity(share("target", target, below_one=True))


def _check_choice(prox: Prox, chosen: list[Entry]) -> None:
    _check_room(prox, chosen)
    turned = [e.name for e in chosen if e.matrix is not None and e.matrix.output_dim != 0]
    if isinstance(prox, Group) and turned:
        warnings.warn(
            f"Group slices along the tensor's own dimension {prox.dim}, and {turned[0]} does not "
            "have its outputs in dimension 0; check dim, or exclude such layers",
            stacklevel=4,
        )


def _check_room(prox: Prox, chosen: list[Entry]) -> None:
    if not isinstance(prox, Sparsity | NM):
        return
    is_split = isinstance(prox, Sparsity) and prox.per_tensor
    pools = [[entry.param] for entry in chosen] if is_split else [[e.param for e in chosen]]
    for pool in pools:
        size = sum(p.numel() for p in pool)
        room = size - zeros_at_target(prox, size)
        if isinstance(prox, Sparsity) and room < sum([reserved(prox, p.shape) for p in pool]):
            raise ValueError(
                f"{prox!r} leaves too few of {size:,} weights to keep one in each layer; "
                "lower the target"
            )
    if all(has_values(entry.param) for entry in chosen):
        counts = [(int(whole((e.param.detach() == 0).sum())), e.param.numel()) for e in chosen]
        # A layer that is all zero has only been initialised so.
        zeros = sum(count for count, size in counts if count < size)
        goal = sum(zeros_at_target(prox, sum(p.numel() for p in pool)) for pool in pools)
        size = sum(size for _, size in counts)
        if zeros > goal + 1e-3 * (size - goal):
            raise ValueError(
                f"the chosen weights are already {zeros / size:.2%} zero, beyond {prox!r}; raise "
                "the target, or keep the present zeros with freeze_mask"
            )
