"""Choose the weights that `sparsify` prunes, with a reason for each that it spares."""

import difflib
import fnmatch
from collections import Counter
from collections.abc import Iterable
from typing import Any

from torch import nn
from torch.nn.parameter import is_lazy

from ...prox._base import Penalty
from ._roles import heads, outside_blocks, routers
from ._survey import Entry, misfit, survey

Selector = str | type[nn.Module]
Selectors = Selector | Iterable[Selector]

FROZEN, ADAPTER, ELSEWHERE = "frozen", "adapter", "not in this optimizer"
EXCLUDED = "excluded"
VECTOR, MASKED = "bias, gain or token", "masked by torch.nn.utils.prune"


def choose(
    model: nn.Module,
    trained: set[int],
    penalty: Penalty,
    include: Selectors | None,
    exclude: Selectors,
    *,
    for_units: bool = False,
) -> tuple[list[Entry], dict[str, str]]:
    """The weights to prune, and by name the reason for sparing each other parameter."""
    entries = survey(model)
    if lazy := [entry.name for entry in entries if is_lazy(entry.param)]:
        raise ValueError(
            f"{', '.join(lazy)}: lazy layers have no shape yet; run one forward pass first"
        )
    included = None if include is None else _matching(model, entries, "include", include)
    excluded = _matching(model, entries, "exclude", () if exclude is None else exclude)
    matrices = [e for e in entries if e.matrix and not e.matrix.is_embedding and not e.is_adapter]
    if for_units:
        # The trace finds the real outputs, so there is no head to guess.
        roles = dict.fromkeys(outside_blocks(model), "outside the transformer's blocks")
    else:
        roles = dict.fromkeys(heads(model, matrices), "output head")
    roles.update(dict.fromkeys(routers(model), "router"))
    chosen, spared = [], {}
    for entry in entries:
        if not entry.is_weight or not entry.param.numel():
            reason: str | None = VECTOR
        elif entry.name in excluded:
            reason = EXCLUDED
        elif included is None:
            reason = next(filter(None, (_by_default(use, roles) for use in entry.uses)), None)
        else:
            reason = None if entry.name in included else "not included"
        if reason := reason or _obstacle(entry, trained, penalty):
            spared[entry.name] = reason
        else:
            chosen.append(entry)
    if not chosen:
        raise ValueError(f"sparsify has nothing to prune: {_remedy(spared)}")
    return chosen, spared


def _remedy(spared: dict[str, str]) -> str:
    reasons = Counter(reason for reason in spared.values() if reason != VECTOR)
    summary = ", ".join(f"{reason} ({count})" for reason, count in reasons.items()) or "none"
    if FROZEN in reasons and ADAPTER in reasons:
        fix = (
            "Only adapters train, and zeros in them leave the model dense. Merge them and unfreeze "
            "the base model, or prune the base model before you add them"
        )
    elif MASKED in reasons:
        fix = "Call prune.remove on the masked layers first, which keeps their zeros"
    elif FROZEN in reasons:
        fix = "Unfreeze the layers to prune, and give them to the optimizer"
    elif ELSEWHERE in reasons:
        fix = "Build the optimizer on this model's parameters, after any wrapping or copying"
    else:
        fix = "Name layers with matrix weights in include=, or choose a target that fits them"
    return f"the spared weights are: {summary}. {fix}"


def _by_default(entry: Entry, roles: dict[nn.Module, str]) -> str | None:
    if entry.is_adapter:
        return ADAPTER
    if entry.matrix is not None and entry.matrix.is_embedding:
        return "embedding"
    if entry.layer in roles:
        return roles[entry.layer]
    if entry.matrix is None:
        if any(word in entry.attribute.lower() for word in ("pos", "embed", "token")):
            return "position table or embedding"
        return f"unknown layer {type(entry.layer).__name__}; see register_layer"
    return "depthwise filter" if entry.matrix.is_depthwise else None


def _obstacle(entry: Entry, trained: set[int], penalty: Penalty) -> str | None:
    if not entry.param.requires_grad:
        return FROZEN
    if id(entry.param) not in trained:
        return ELSEWHERE
    if entry.is_masked:
        return MASKED
    if entry.obstacle:
        return f"under {entry.obstacle}"
    return f"{penalty!r} does not fit its shape" if misfit(penalty, entry) else None


def _matching(model: nn.Module, entries: list[Entry], option: str, selectors: Any) -> set[str]:
    modules = dict(model.named_modules(remove_duplicate=False))
    is_single = isinstance(selectors, str | nn.Module) or not isinstance(selectors, Iterable)
    found: set[str] = set()
    for selector in [selectors] if is_single else selectors:
        if isinstance(selector, str):
            names = [*modules, *(use.name for entry in entries for use in entry.uses)]
            names += [entry.weight_name for entry in entries]
            roots = {n for n in names if n == selector or fnmatch.fnmatchcase(n, selector)}
        elif isinstance(selector, type) and issubclass(selector, nn.Module):
            roots = {name for name, module in modules.items() if isinstance(module, selector)}
        else:
            raise TypeError(
                f"{option} takes names, glob patterns and module types, "
                f"got an instance of {type(selector).__name__}; for one layer, pass its name"
            )
        matches = {e.name for e in entries if any(_is_under(use, roots) for use in e.uses)}
        if not matches:
            raise ValueError(f"{option} has {selector!r}, which {_miss(selector, list(modules))}")
        found |= matches
    return found


def _is_under(entry: Entry, roots: set[str]) -> bool:
    parts = entry.name.split(".")
    paths = {".".join(parts[:count]) for count in range(len(parts) + 1)}
    return entry.weight_name in roots or not paths.isdisjoint(roots)


def _miss(selector: Selector, names: list[str]) -> str:
    advice = "see model.named_modules()"
    if isinstance(selector, str):
        if any(fnmatch.fnmatchcase(name, f"*.{selector}") for name in names):
            advice = f"names are whole paths, so write '*.{selector}'"
        elif close := difflib.get_close_matches(selector, names, 1):
            advice = f"did you mean {close[0]!r}?"
    return f"matches no parameter of the model; {advice}"
