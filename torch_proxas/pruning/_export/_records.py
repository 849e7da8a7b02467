"""The index of a pruned file, in the names of the model that loads it, and whether it fits."""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..._core._checks import integer
from .._model._access import is_adapted, layer_of, named_tensors, plain_name, plain_names
from .._model._resize import WIDTH, Shape, original_shapes, shapes_in
from .._model._sizes import Path, is_size, original_sizes, value_at
from .._model._survey import is_adapter

EXTRA = "_extra_state"
_DTYPES = {
    name: x
    for x in vars(torch).values()
    if type(x) is torch.dtype
    and not (name := str(x).removeprefix("torch.")).startswith(("q", "bits"))
}
_FAMILIES = (nn.Linear, nn.Embedding, nn.LayerNorm, nn.RMSNorm, nn.PReLU)


@dataclass
class Record:
    """One tensor, under all the names that are tied to it."""

    names: list[str]
    dtype: torch.dtype
    shape: Shape
    # Its shape before `shrink`; None for a bias that `shrink` added.
    original: Shape | None
    # None for a buffer that the model builds for itself, which keeps only its dtype.
    streams: list[list[int]] | None


class Index:
    def __init__(self, stored: Any, model: nn.Module) -> None:
        self._model, self._layers = model, dict(model.named_modules(remove_duplicate=False))
        self._shapes, self._originals = shapes_in(model), original_shapes(model)
        self._tensors = named_tensors(model, every_name=True)
        self._extra_keys = {key for key in model.state_dict() if key.endswith(EXTRA)}
        # A wrapper and the layer in it have the same plain name, and the inner one comes last.
        self._adapted = is_adapted(model)
        self._layer_names = {plain_name(n, is_adapted=self._adapted): n for n in self._layers}
        own = plain_names(model, [*self._shapes, *self._extra_keys])
        self._names = {plain: name for name, plain in own.items()} | {name: name for name in own}
        self.records = [self._record(*fields) for fields in stored["tensors"]]
        widths = stored["widths"].items()
        self.widths = [self._record([n], "int8", [w], old, []) for n, (w, old) in widths]
        self.extra = {self._name(key): value for key, value in stored["extra_state"].items()}
        groups, kinds = stored["groups"].items(), stored.get("kinds", {}).items()
        self.groups = {self._layer_name(name): integer("groups", n, 1) for name, n in groups}
        self._kinds = {self._layer_name(name): kind for name, kind in kinds}
        self.sizes: dict[tuple[str, Path], int] = {
            (self._layer_name(name), tuple(path)): integer("a size", value, 1)
            for name, path, value in stored.get("sizes", ())
        }
        self.is_described = bool(stored.get("is_described", True))
        self._named = {name: r for r in self.records + self.widths for name in r.names}
        if len(self._named) < sum(len(r.names) for r in self.records + self.widths):
            raise ValueError("a name appears twice")
        if any(name.endswith(WIDTH) for record in self.records for name in record.names):
            raise ValueError("a width is listed as a tensor")

    def mismatches(self) -> list[str]:
        """A file that passes asks for no tensor larger than the model was built with."""
        model, named = self._model, self._named
        needed = [n for n in self._shapes if n not in self._tensors or is_persistent(model, n)]
        held = {name for name, record in named.items() if record.streams is not None}
        problems = [f"it lacks {name}" for name in needed if name not in held]
        for name in (name for name in named if name in held):
            problems += self._misfit(name, named[name])
        for names in tied(self._tensors):
            if len({id(named[name]) for name in names if name in held}) > 1:
                problems.append(f"{' and '.join(names)} are tied here, but not there")
        for record in self.records:
            problems += self._of_another_type(record)
        problems += [
            f"{name} has other groups there" for name in self.groups if not self._regroups(name)
        ]
        problems += filter(None, map(self._uneven, self._layers))
        for (name, path), value in self.sizes.items():
            problems += (
                []
                if self._may_shrink(name, path, value)
                else [f"{name or 'the model'} has no {'.'.join(map(str, path))} of {value} or more"]
            )
        for name, kind in self._kinds.items():
            if (own := kind_of(self._layers.get(name))) not in (None, kind):
                problems.append(f"{name} is a {kind} there, and a {own} here")
        return problems + [
            f"only one of them has {k}" for k in self._extra_keys ^ self.extra.keys()
        ]

    def _may_shrink(self, name: str, path: Path, value: int) -> bool:
        if (layer := self._layers.get(name)) is None or not is_size(layer, path):
            return False
        return value <= original_sizes(layer).get(path, value_at(layer, path))

    def _is_self_sizing(self, name: str) -> bool:
        """Whether it is a buffer that its layer resizes on loading, as observers do."""
        layer, own = layer_of(self._model, name)
        home = type(layer)._load_from_state_dict.__module__
        return own in layer._buffers and not home.startswith("torch.nn.")

    def _name(self, stored: str) -> str:
        plain = plain_name(stored, is_adapted=self._adapted)
        path, _, own = stored.rpartition(".")
        unknown = f"{self._layer_name(path)}.{own}".lstrip(".")
        return self._names.get(stored) or self._names.get(plain) or unknown

    def _layer_name(self, stored: str) -> str:
        return self._layer_names.get(plain_name(stored, is_adapted=self._adapted), stored)

    def _record(self, names: Any, dtype: str, shape: Any, original: Any, streams: Any) -> Record:
        is_valid = all(type(size) is int and size >= 0 for size in [*shape, *(original or ())])
        if not names or not isinstance(names, list) or not is_valid:
            raise ValueError(f"{names!r:.80} has no valid shape")
        before = None if original is None else tuple(original)
        return Record(list(map(self._name, names)), _DTYPES[dtype], tuple(shape), before, streams)

    def _misfit(self, name: str, record: Record) -> list[str]:
        if name not in self._shapes:
            return [] if self._is_added_bias(name, record) else [f"the model lacks {name}"]
        if record.shape == self._shapes[name] or self._follows_its_layer(name, record):
            return []
        if record.original is None or record.original != self._originals[name]:
            shapes = list(record.original or record.shape), list(self._shapes[name])
            return ["{} has shape {} there, and {} here".format(name, *shapes)]
        if not _fits(record.shape, record.original) or 0 in record.shape:
            raise ValueError(f"{name} claims a shape that no shrinking gives")
        return []

    def _of_another_type(self, record: Record) -> list[str]:
        present = [(name, self._tensors[name]) for name in record.names if name in self._tensors]
        if record.streams is not None and len(record.names) > max(len(present), 1):
            return [f"only the file has all of {', '.join(record.names)}"]
        if len({isinstance(x, nn.Parameter) for _, x in present}) > 1 and record.streams:
            return [f"{' and '.join(record.names)} are tied there, but only one is a parameter"]
        for name, x in present:
            must_match = x.requires_grad or record.streams is None
            is_real = x.is_floating_point(), record.dtype.is_floating_point
            if must_match and (
                is_real[0] != is_real[1] or x.is_complex() != record.dtype.is_complex
            ):
                return [f"{name} is {record.dtype} there, and {x.dtype} here"]
        return []

    def _uneven(self, path: str) -> str | None:
        """In torch's own layers, each vector has an entry for each of the weight's outputs."""
        layer, prefix = self._layers[path], f"{path}." if path else ""
        names = [prefix + own for own in ("weight", "bias", "running_mean", "running_var")]
        records = [self._named[name] for name in names if name in self._named]
        if kind_of(layer) in (None, "transposed convolution"):
            return None
        if len({record.shape[:1] for record in records if record.streams is not None}) > 1:
            return f"the tensors of {path or 'the model'} differ in width there"
        return None

    def _regroups(self, name: str) -> bool:
        """The number of groups changes only where each group reads a single channel."""
        layer, weight = self._layers.get(name), self._named.get(f"{name}.weight".lstrip("."))
        if not isinstance(layer, nn.modules.conv._ConvNd) or weight is None:
            return False
        groups, (filters, depth, *_) = self.groups[name], weight.shape
        is_depthwise = groups == filters if layer.transposed else depth == 1
        return not filters % groups and (groups == layer.groups or is_depthwise)

    def _is_added_bias(self, name: str, record: Record) -> bool:
        path, _, own = name.rpartition(".")
        weight = self._named.get(f"{path}.weight".lstrip("."))
        has_room = own == "bias" and own in getattr(self._layers.get(path), "_parameters", ())
        if record.original is not None or not has_room or weight is None:
            return False
        is_vector = record.shape in [(size,) for size in weight.shape]
        return record.dtype.is_floating_point and is_vector

    def _follows_its_layer(self, name: str, record: Record) -> bool:
        """An observer's buffer, or an adapter that was added to a layer after `shrink`."""
        own = self._shapes[name]
        if name in self._tensors and self._is_self_sizing(name) and len(own) <= 1:
            return _fits(record.shape or (1,), (max(x.numel() for x in self._tensors.values()),))
        path = ".".join(_before_adapter(name))
        base = self._named.get(f"{path}.base_layer.weight".lstrip("."))
        if not is_adapter(name) or base is None or not _fits(record.shape, own):
            return False
        changes = set(zip(base.shape, base.original or (), strict=False))
        return all(a == b or (a, b) in changes for a, b in zip(record.shape, own, strict=True))


def _before_adapter(name: str) -> Iterable[str]:
    return itertools.takewhile(lambda part: not is_adapter(part), name.split("."))


def kind_of(layer: Any) -> str | None:
    """What tells apart layers whose tensors look alike. `shrink` does not change it."""
    if isinstance(layer, nn.modules.conv._ConvNd):
        return "transposed convolution" if layer.transposed else "convolution"
    if isinstance(layer, nn.GroupNorm):
        return f"GroupNorm in groups of {layer.num_channels // layer.num_groups}"
    if isinstance(layer, nn.modules.batchnorm._NormBase):
        return "BatchNorm" if isinstance(layer, nn.modules.batchnorm._BatchNorm) else "InstanceNorm"
    return next((family.__name__ for family in _FAMILIES if isinstance(layer, family)), None)


def is_persistent(model: nn.Module, name: str) -> bool:
    layer, own = layer_of(model, name)
    return own not in getattr(layer, "_non_persistent_buffers_set", ())


def tied(tensors: dict[str, Tensor]) -> Iterable[list[str]]:
    names = defaultdict(list)
    for name, x in tensors.items():
        names[id(x)].append(name)
    return names.values()


def _fits(shape: Shape, within: Shape) -> bool:
    return len(shape) == len(within) and all(a <= b for a, b in zip(shape, within, strict=True))
