"""Propose the numbers in a model's layers that must shrink along with a set of units.

Values and names give a first guess. Only a run of the smaller model decides.
"""

import inspect
import itertools
import re
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any

from torch import nn

from .._model._access import named_tensors
from .._model._resize import followed_attributes
from .._model._sizes import Path, is_size, value_at
from ._sets import CoupledSet, Size

_HEAD_COUNT = re.compile(r"heads$|(^|_)n(um)?_?heads?(_kv)?$")
_INNER_WIDTH = re.compile(r"all_head|inner_dim|attn_dim|split_size")
_SHARING = re.compile(r"key_value_groups|kv_groups|n_rep|queries_per")
_WIDTH = re.compile(r"dim|width|features|channels|_chs|planes|hidden|inner|intermediate")
_MOST_ALTERNATIVES = 32


def guessed_sizes(model: nn.Module, units: CoupledSet) -> list[Size]:
    widths = {member.index.size for member in units.members}
    per_unit = {
        role: sum(member.index.shape[1] for member in units.having(role))
        for role in ("makes", "reads")
    }
    found = []
    for name, layer in _homes(model, units).items():
        for path in (path for path in _multiples(layer, units) if len(path) == 1):
            word, value = str(path[0]), value_at(layer, path)
            fits = (
                value in widths
                and bool(_WIDTH.search(word))
                and _is_sole(layer, name, units, value)
            )
            if units.are_heads:
                # If only the queries make heads, they all share one key.
                shares_key = per_unit["makes"] == per_unit["reads"] and value == units.size
                fits |= counts_heads(word) or bool(_INNER_WIDTH.search(word))
                fits |= shares_key and bool(_SHARING.search(word))
            found += [Size(name, path)] * fits
    return found


def alternatives(model: nn.Module, sets: list[CoupledSet]) -> Iterator[list[list[Size]]]:
    """Other sizes for each of some like sets, those that differ least from the guess first."""
    guesses = [guessed_sizes(model, units) for units in sets]
    choices = [
        list(dict.fromkeys([*_mentioned(model, units), *guess]))
        for units, guess in zip(sets, guesses, strict=True)
    ]

    def role(size: Size) -> Any:
        return type(model.get_submodule(size.layer)), size.path

    roles = list(dict.fromkeys(role(size) for own in choices for size in own))
    flips = (own for count in range(len(roles)) for own in itertools.combinations(roles, count + 1))
    for flipped in itertools.islice(flips, _MOST_ALTERNATIVES):
        yield [
            [size for size in own if (size in guess) != (role(size) in flipped)]
            for own, guess in zip(choices, guesses, strict=True)
        ]


def likeness(model: nn.Module, units: CoupledSet) -> Any:
    """Equal for sets that the same code handles."""
    return units.are_heads, frozenset(map(type, _homes(model, units).values()))


def counts_heads(word: str) -> bool:
    return bool(_HEAD_COUNT.search(word)) and "per_head" not in word


def _homes(model: nn.Module, units: CoupledSet) -> dict[str, nn.Module]:
    """The layers that handle the units, or hold one that does. torch's own know their sizes."""
    owners = [member.name.rpartition(".")[0] for member in units.members]
    names = [*units.homes, *owners, *(name.rpartition(".")[0] for name in owners)]
    layers = {name: model.get_submodule(name) for name in names}
    return {name: m for name, m in layers.items() if not type(m).__module__.startswith("torch.nn.")}


def _is_sole(layer: nn.Module, name: str, units: CoupledSet, width: int) -> bool:
    """Whether nothing in the layer but these units has this width."""
    own = {(member.name, member.dim) for member in units.members}
    return all(
        size != width or (f"{name}.{tensor}".lstrip("."), dim) in own
        for tensor, x in named_tensors(layer).items()
        for dim, size in enumerate(x.shape)
    )


def _mentioned(model: nn.Module, units: CoupledSet) -> Iterator[Size]:
    """The numbers that the layers' code names. One further out may build a mask for each head."""
    homes = _homes(model, units)
    for name, layer in homes.items():
        words = _words_in(type(layer))
        for path in _multiples(layer, units):
            if words.issuperset(step for step in path if isinstance(step, str)):
                yield Size(name, path)
    steps = [name.split(".") for name in homes]
    outer = (".".join(own[:length]) for own in steps for length in range(len(own)))
    for name in dict.fromkeys(outer) if units.are_heads else ():
        layer = model.get_submodule(name)
        for path in _multiples(layer, units):
            if len(path) == 1 and counts_heads(str(path[0])) and path[0] in _words_in(type(layer)):
                yield Size(name, path)


def _multiples(layer: nn.Module, units: CoupledSet) -> Iterator[Path]:
    """The numbers in a layer, and in its lists and settings, that could be proportional."""
    # A whole model's config must describe all of it, so `update_configs_` sees to that.
    configs = {"config", "_internal_dict"} if hasattr(layer, "save_pretrained") else set()
    reserved = followed_attributes(layer) | configs
    for name, value in vars(layer).items():
        if name in reserved or name.startswith("_prox"):
            continue
        for path in [(name,), *((name, key) for key in _keys(value))]:
            if is_size(layer, path) and (number := value_at(layer, path)) > 0:
                share, rest = divmod(number, units.size)
                if not rest and any(m.index.shape[1] % share == 0 for m in units.members):
                    yield path


def _keys(value: Any) -> list[str | int]:
    if isinstance(value, list | tuple):
        return list(range(len(value))) if len(value) <= 4 else []
    own = value if isinstance(value, Mapping) else getattr(value, "__dict__", ())
    return [key for key in own if isinstance(key, str)]


def _words_in(kind: type) -> frozenset[str]:
    """The attributes and keys that a class's methods name, except those that only build it."""
    classes = [own for own in kind.__mro__ if not own.__module__.startswith("torch.nn.")]
    methods = [x for own in classes for name, x in vars(own).items() if name != "__init__"]
    functions = [x.fget if isinstance(x, property) else x for x in methods]
    pending: list[Any] = [inspect.unwrap(x).__code__ for x in functions if inspect.isfunction(x)]
    words: set[str] = set()
    while pending:
        code = pending.pop()
        words.update(code.co_names, (x for x in code.co_consts if isinstance(x, str)))
        pending += [x for x in code.co_consts if isinstance(x, CodeType)]
    return frozenset(words)
