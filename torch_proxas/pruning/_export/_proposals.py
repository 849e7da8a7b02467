"""Propose changes to a config, from the widths that a model has lost."""

import re
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

from .._coupling._attributes import counts_heads
from .._model._sizes import Path
from ._libraries import Changes, settings_in

_RATIO = re.compile(r"ratio|mult|expan|factor")
# A width that is None stands for a default, such as four times the model's.
_OPTIONAL_WIDTH = re.compile(r"inner|intermediate|ffn|d_?ff$|hidden_dim|mlp")
_NO_WIDTH = re.compile(
    r"_ids?$|position|length|vocab|layers|depth|window|image|patch|kernel|stride|drop"
)


def proposals(model: Any, widths: list[tuple[int, int]]) -> list[Changes]:
    """`widths` has an old and a new length for each kind of dimension that shrank."""
    ratios = list(dict.fromkeys(Fraction(new, old) for old, new in widths))
    settings = [(path, _word(path), value) for path, value in settings_in(model.config)]
    found = list(_head_counts(model, settings, ratios))
    for path, word, value in settings:
        if value is None:
            values = [new for _, new in widths if _OPTIONAL_WIDTH.search(word)]
        elif _RATIO.search(word):
            values = [x for ratio in ratios for x in _scaled(value, ratio, widths)]
        elif _NO_WIDTH.search(word) or counts_heads(word) or type(value) is not int or value < 2:
            continue
        else:
            # A fused layer is a few times as wide as the config says.
            values = [new * value // old for old, new in widths if old in (value, 2 * value)]
        found += [{path: x} for x in dict.fromkeys(values) if x != value]
    return found


def _word(path: Path) -> str:
    return next(step for step in reversed(path) if isinstance(step, str))


def _scaled(value: float, ratio: Fraction, widths: list[tuple[int, int]]) -> list[Any]:
    """Models round a ratio's product down, so one that is not exact gets a little more."""
    exact = Fraction(value) * ratio
    if exact.denominator == 1:
        return [type(value)(exact)]
    is_exact = Fraction(float(exact)) == exact
    return [float(exact) * (1 if is_exact else 1 + 0.1 / max(old for old, _ in widths))]


def _head_counts(model: Any, settings: list[Any], ratios: list[Fraction]) -> Iterator[Changes]:
    """Each count alone; and all in one config together, with the size of a head written out."""
    by_config: dict[Path, dict[Path, int]] = defaultdict(dict)
    for path, word, value in settings:
        if counts_heads(word) and type(value) is int and value > 1:
            by_config[path[: path.index(word)]][path] = value
    sizes = [vars(layer).get("head_dim") for layer in model.modules()]
    for owner, counts in by_config.items():
        for ratio in ratios:
            scaled = {path: int(n * ratio) for path, n in counts.items() if n * ratio % 1 == 0}
            yield from [scaled] * (len(scaled) > 1)
            yield from ({path: n} for path, n in scaled.items())
            for size in dict.fromkeys(size for size in sizes if type(size) is int and scaled):
                yield {**scaled, (*owner, "head_dim"): size}
