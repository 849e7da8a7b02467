"""Give a model smaller tensors, and its layers the sizes that go with them."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ._access import layer_of, named_tensors
from ._layers import qualified_name
from ._narrow_attention import follow_heads_

# Stands for the width of a norm layer that has no tensor to show it.
WIDTH = "<width>"
# On a layer: the shapes that its resized tensors were built with; None for an added bias.
_ORIGINAL = "_prox_original_shapes"
_NORMS = nn.modules.batchnorm._NormBase | nn.GroupNorm
_CONVOLUTION = nn.modules.conv._ConvNd

Shape = tuple[int, ...]
# For each of a layer's attributes, the tensor and dimension that it is proportional to.
Sizes = dict[str, tuple[str, int]]


def is_bare_norm(layer: nn.Module) -> bool:
    return isinstance(layer, _NORMS) and not named_tensors(layer)


def shapes_in(model: nn.Module) -> dict[str, Shape]:
    """Of each tensor under each of its names, and of each bare norm layer."""
    shapes = {name: tuple(x.shape) for name, x in named_tensors(model, every_name=True).items()}
    layer: Any
    for name, layer in model.named_modules():
        if is_bare_norm(layer):
            width = layer.num_channels if isinstance(layer, nn.GroupNorm) else layer.num_features
            shapes[f"{name}.{WIDTH}"] = (width,)
    return shapes


def original_shapes(model: nn.Module) -> dict[str, Shape | None]:
    shapes: dict[str, Shape | None] = dict(shapes_in(model))
    for name, layer in model.named_modules(remove_duplicate=False):
        noted = vars(layer).get(_ORIGINAL, {}).items()
        shapes.update({f"{name}.{own}".lstrip("."): shape for own, shape in noted})
    return shapes


def swap_(model: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    """Put new tensors in the place of these, and of all that are tied to them."""
    present, new = named_tensors(model, every_name=True), {}
    for name, x in tensors.items():
        if (old := present.get(name)) is None:
            layer, own = layer_of(model, name)
            layer._parameters[own] = nn.Parameter(x, layer.weight.requires_grad)
        else:
            is_param = isinstance(old, nn.Parameter)
            new[id(old)] = nn.Parameter(x, old.requires_grad) if is_param else x
    for name, old in present.items():
        if id(old) in new:
            layer, own = layer_of(model, name)
            (layer._parameters if own in layer._parameters else layer._buffers)[own] = new[id(old)]


def follow_shapes_(
    model: nn.Module,
    before: Mapping[str, Shape],
    widths: Mapping[str, Sequence[int]],
    groups: Mapping[str, int],
) -> None:
    """Bring attributes such as `out_features` in line with tensors that had the shapes `before`.

    `widths` gives the new shapes of bare norm layers, and `groups` gives
    the convolutions' numbers of groups, where those are known.
    """
    after = {**shapes_in(model), **{name: tuple(shape) for name, shape in widths.items()}}
    for path, layer in model.named_modules():
        prefix = f"{path}." if path else ""
        if isinstance(layer, _CONVOLUTION) and (weight := prefix + "weight") in before:
            _resize_convolution_(layer, before[weight], after[weight], groups.get(path))
        for attribute, (own, dim) in _sizes(layer).items():
            if prefix + own in before and type(old := getattr(layer, attribute, None)) is int:
                setattr(
                    layer, attribute, old * after[prefix + own][dim] // before[prefix + own][dim]
                )
    follow_heads_(model)
    for name in (name for name, shape in after.items() if shape != before.get(name)):
        layer, own = layer_of(model, name)
        notes = vars(layer)
        notes[_ORIGINAL] = {own: before.get(name), **notes.get(_ORIGINAL, {})}


def followed_attributes(layer: nn.Module) -> set[str]:
    """Those that `follow_shapes_` sees to."""
    if isinstance(layer, _CONVOLUTION):
        return {"in_channels", "out_channels", "groups"}
    return {"num_heads"} if isinstance(layer, nn.MultiheadAttention) else set(_sizes(layer))


def laid_out_as(old: Tensor, new: Tensor) -> Tensor:
    is_channels_last = old.ndim == 4 and not old.is_contiguous() and old.stride(1) == 1
    return new.contiguous(memory_format=torch.channels_last) if is_channels_last else new


def convolution_groups(model: nn.Module) -> dict[str, int]:
    """Shapes do not tell them: a grouped convolution can shrink to a depthwise one, and on."""
    layers = model.named_modules()
    return {n: m.groups for n, m in layers if isinstance(m, _CONVOLUTION) and _ORIGINAL in vars(m)}


def _resize_convolution_(layer: Any, old: Shape, new: Shape, groups: int | None) -> None:
    if groups is None and 1 < layer.groups == layer.in_channels:
        groups = layer.groups * new[0] // old[0]
    layer.groups = groups or layer.groups
    sides = [new[0], layer.groups * new[1]]
    layer.out_channels, layer.in_channels = reversed(sides) if layer.transposed else sides


def _sizes(layer: Any) -> Sizes:
    if isinstance(layer, nn.Linear):
        return {"in_features": ("weight", 1), "out_features": ("weight", 0)}
    if isinstance(layer, _NORMS | nn.PReLU):
        own = next((name for name, x in named_tensors(layer).items() if x.ndim == 1), WIDTH)
        counts = ("num_features", "num_channels", "num_groups", "num_parameters")
        return dict.fromkeys(counts, (own, 0))
    if isinstance(layer, nn.Embedding):
        return {"embedding_dim": ("weight", 1)}
    is_turned = qualified_name(type(layer)) == "transformers.Conv1D"
    return {"nx": ("weight", 0), "nf": ("weight", 1)} if is_turned else {}
