"""Let the config of a Hugging Face model describe its new widths, where it can."""

import copy
import re
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from .._model._access import plain_names
from .._model._resize import Shape, original_shapes
from .._model._survey import is_adapter

_MLP_WIDTH = re.compile(r"intermediate_size|ffn_(hidden_)?(dim|size)|^(d_?ff|n_inner|hidden_dim)$")

# The path to a config within the model's, and new values for it.
Change = tuple[tuple[str, ...], dict[str, Any]]


def update_configs_(model: Any) -> list[str]:
    """Returns the classes of the resized models for which no config was found."""
    if not hasattr(type(model), "base_model_prefix") or not hasattr(model, "config"):
        return [kind for child in model.children() for kind in update_configs_(child)]
    shapes, originals = _shapes(model), _plainly_named(model, original_shapes(model))
    resized = [name for name, shape in shapes.items() if shape != originals[name]]
    resized = [name for name in resized if not is_adapter(name)]
    if not resized:
        return []
    # A change counts if the model that the config then builds has more of the right shapes.
    changes: list[Change] = []
    wrong = _misfits(model, changes, resized)
    widths = {size for name in resized for size in shapes[name]}
    for change in _candidates(model, model.config, (), sorted(widths)):
        if wrong and (left := _misfits(model, [*changes, change], resized)) < wrong:
            changes.append(change)
            wrong = left
    if wrong:
        return [type(model).__name__]
    # Other models may share the config object.
    copies: dict[int, Any] = {}
    _apply_(copy.deepcopy(model.config, copies), changes)
    for layer in model.modules():
        if id(vars(layer).get("config", layer)) in copies:
            layer.config = copies[id(layer.config)]
    return []


def _shapes(model: nn.Module) -> dict[str, Shape]:
    return _plainly_named(model, {name: tuple(p.shape) for name, p in model.named_parameters()})


def _plainly_named(model: nn.Module, table: dict[str, Any]) -> dict[str, Any]:
    return {plain: table[name] for name, plain in plain_names(model, table).items()}


def _candidates(
    model: nn.Module, config: Any, path: tuple[str, ...], widths: list[int]
) -> Iterator[Change]:
    for key, value in vars(config).items():
        if hasattr(value, "to_dict") and hasattr(value, "model_type"):
            yield from _candidates(model, value, (*path, key), widths)
        elif _MLP_WIDTH.search(key) and isinstance(value, int | None):
            yield from ((path, {key: width}) for width in widths)
    layer: Any
    for layer in model.modules():
        is_own = getattr(layer, "config", None) is config
        if is_own and all(hasattr(layer, name) for name in ("q_proj", "k_proj", "head_dim")):
            heads = {
                "num_attention_heads": layer.q_proj.out_features // layer.head_dim,
                "num_key_value_heads": layer.k_proj.out_features // layer.head_dim,
            }
            yield path, {**heads, "head_dim": layer.head_dim}
            return


def _apply_(config: Any, changes: list[Change]) -> None:
    for path, values in changes:
        part = config
        for key in path:
            part = getattr(part, key)
        for key, value in values.items():
            setattr(part, key, value)


def _misfits(model: Any, changes: list[Change], resized: list[str]) -> float:
    """The number of parameters in which the model differs from one that this config builds."""
    shapes = _shapes(model)
    try:
        config = copy.deepcopy(model.config)
        _apply_(config, changes)
        with torch.device("meta"), torch.random.fork_rng([]):
            built = _shapes(type(model)(type(config).from_dict(config.to_dict())))
    except Exception:  # Each config has its own checks, and its own kind of error.
        return float("inf")
    # Users replace heads, so only what was resized must be there.
    names = {*resized, *(shapes.keys() & built.keys())}
    return sum(shapes[name] != built.get(name) for name in names)
