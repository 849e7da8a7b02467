"""Divide examples into those to prune from and those to score on, in batches without padding."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

# A model's keyword arguments. An example is a batch of one.
Batch = dict[str, Tensor]
_MOST_HELD_OUT, _FEWEST = 128, 3


def held_apart(
    examples: Iterator[Batch], count: int, path: Path, size: int
) -> tuple[list[Batch], list[Batch]]:
    """The first `count` examples, and a quarter as many that follow. It reads no others."""
    spare = min(-(-count // 4), _MOST_HELD_OUT)
    found = list(itertools.islice(examples, count + spare))
    if len(found) < _FEWEST:
        raise ValueError(
            f"{path} gives too few examples: {len(found)}, where at least {_FEWEST} are needed; "
            "add more, or for a text lower --length"
        )
    if len(found) < count + spare:
        spare = min(-(-len(found) // 5), spare)
        warnings.warn(
            f"{path} gives only {len(found)} examples, so {len(found) - spare} serve for pruning "
            f"where --examples is {count}, and {spare} are held out; more would prune better",
            stacklevel=1,
        )
    return _batched(found[:-spare], size), _batched(found[-spare:], size)


def _batched(examples: list[Batch], size: int) -> list[Batch]:
    alike = defaultdict(list)
    for example in examples:
        alike[tuple(x.shape for x in example.values())].append(example)
    return [
        {key: torch.cat([example[key] for example in group[i : i + size]]) for key in group[0]}
        for group in alike.values()
        for i in range(0, len(group), size)
    ]
