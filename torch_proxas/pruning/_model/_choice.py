"""Choose the weights to prune, with a reason for each that is spared."""

import difflib
import fnmatch
import functools
import itertools
from collections import Counter
from collections.abc import Iterable
from typing import Any

from torch import nn
from torch.nn.parameter import is_lazy

from ...prox._base import Penalty
from ._access import is_adapted, plain_name
from ._roles import heads, outside_blocks, routers
from ._survey import Entry, misfit, survey

Selector = str | type[nn.Module]
Selectors = Selector | Iterable[Selector]

FROZEN, ADAPTER, ELSEWHERE = "frozen", "adapter", "not in this optimizer"
EXCLUDED = "excluded"
VECTOR, MASKED = "bias, gain or token", "masked by torch.nn.utils.prune"


class Choice:
    """Applies the defaults, `include` and `exclude` to one model.

    `trained` holds the ids of the optimizer's parameters, or is None if nothing trains.
    """

    def __init__(
        self,
        model: nn.Module,
        trained: set[int] | None,
        include: Selectors | None,
        exclude: Selectors,
        example_inputs: Any = None,
    ) -> None:
        self._example_inputs = example_inputs
        self.model, self.entries, self._trained = model, survey(model), trained
        if lazy := [entry.name for entry in self.entries if is_lazy(entry.param)]:
            raise ValueError(
                f"{', '.join(lazy)}: lazy layers have no shape yet; run one forward pass first"
            )
        self._modules = dict(model.named_modules(remove_duplicate=False))
        # A selector may leave out the wrappers inside the model.
        self._plain = functools.partial(plain_name, is_adapted=is_adapted(model))
        # For each parameter, its own names and those of all the modules around it.
        self._paths = {e.name: set().union(*map(_paths_to, e.uses)) for e in self.entries}
        for paths in self._paths.values():
            paths.update(list(map(self._plain, paths)))
        self._included = None if include is None else self.matching("include", include)
        self.excluded = self.matching("exclude", () if exclude is None else exclude)

    def reason(
        self, entry: Entry, penalty: Penalty | None, *, by_default: bool = True
    ) -> str | None:
        """Why a parameter is spared, if it is. The penalty is None for channels and heads."""
        if not entry.is_weight or not entry.param.numel():
            return VECTOR
        if entry.name in self.excluded:
            return EXCLUDED
        if self._included is not None and entry.name not in self._included:
            return "not included"
        if self._included is None and by_default:
            roles = self._unit_roles if penalty is None else self._roles
            if found := next(filter(None, (_by_default(use, roles) for use in entry.uses)), None):
                return found
        if found := self.obstacle(entry):
            return found
        return (
            f"{penalty!r} does not fit its shape"
            if penalty is not None and misfit(penalty, entry)
            else None
        )

    def obstacle(self, entry: Entry) -> str | None:
        """Why a parameter cannot be changed at all, if it cannot."""
        if self._trained is not None and not entry.param.requires_grad:
            return FROZEN
        if self._trained is not None and id(entry.param) not in self._trained:
            return ELSEWHERE
        if entry.is_masked:
            return MASKED
        return f"under {entry.obstacle}" if entry.obstacle else None

    def matching(self, option: str, selectors: Any) -> set[str]:
        """The names of the parameters that the selectors reach."""
        found: set[str] = set()
        for selector in listed(selectors):
            if isinstance(selector, str):
                names = {*self._modules, *itertools.chain(*self._paths.values())}
                roots = {selector, *(n for n in names if fnmatch.fnmatchcase(n, selector))}
            elif isinstance(selector, type) and issubclass(selector, nn.Module):
                roots = {name for name, m in self._modules.items() if isinstance(m, selector)}
            else:
                raise TypeError(
                    f"{option} takes names, glob patterns and module types, "
                    f"got an instance of {type(selector).__name__}; for one layer, pass its name"
                )
            matches = {name for name, paths in self._paths.items() if not paths.isdisjoint(roots)}
            if not matches:
                miss = _miss(selector, list(self._modules))
                raise ValueError(f"{option} has {selector!r}, which {miss}")
            found |= matches
        return found

    @functools.cached_property
    def _roles(self) -> dict[nn.Module, str]:
        matrices = [
            e for e in self.entries if e.matrix and not e.matrix.is_embedding and not e.is_adapter
        ]
        found = dict.fromkeys(heads(self.model, matrices, self._example_inputs), "output head")
        return found | dict.fromkeys(routers(self.model), "router")

    @functools.cached_property
    def _unit_roles(self) -> dict[nn.Module, str]:
        # The trace finds the real outputs, so there is no head to guess.
        found = dict.fromkeys(outside_blocks(self.model), "outside the transformer's blocks")
        return found | dict.fromkeys(routers(self.model), "router")


def listed(selectors: Any) -> list[Any]:
    is_single = isinstance(selectors, str | nn.Module) or not isinstance(selectors, Iterable)
    return [selectors] if is_single else list(selectors)


def remedy(spared: dict[str, str]) -> str:
    reasons = Counter(reason for reason in spared.values() if reason != VECTOR)
    summary = ", ".join(f"{reason} ({count})" for reason, count in reasons.items()) or "none"
    if FROZEN in reasons and ADAPTER in reasons:
        fix = (
            "Only adapters train, and zeros in them leave the model dense. Merge them and unfreeze "
            "the base model, or prune the base model before you add them"
        )
    elif set(reasons) == {EXCLUDED}:
        fix = "Exclude fewer of them"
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


def _paths_to(entry: Entry) -> set[str]:
    parts = entry.name.split(".")
    return {entry.weight_name, *(".".join(parts[:count]) for count in range(len(parts) + 1))}


def _miss(selector: Selector, names: list[str]) -> str:
    advice = "it has no layers"
    if names[1:]:
        advice = f"its layers have names such as {names[len(names) // 2]!r}"
    if isinstance(selector, str):
        if any(fnmatch.fnmatchcase(name, f"*.{selector}") for name in names):
            advice = f"names are whole paths, so write '*.{selector}'"
        elif close := difflib.get_close_matches(selector, names, 1):
            advice = f"did you mean {close[0]!r}?"
    return f"matches no parameter of the model; {advice}"
