"""Save a sparse or shrunk model in a small file, and load it into a freshly built one."""

import contextlib
import copy
import json
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._core._checks import integer
from ..._core._files import replacing
from ..._core._tensors import has_values, is_sharded, whole
from .._model._access import given_model, layer_of, named_tensors, whole_model
from .._model._resize import (
    WIDTH,
    Shape,
    convolution_groups,
    follow_shapes_,
    laid_out_as,
    original_shapes,
    shapes_in,
    swap_,
)
from ._configs import update_configs_
from ._container import Reader, Writer
from ._packing import packed, unpacked
from ._sparse_layers import SparseLayer

_DTYPES = {str(x).removeprefix("torch."): x for x in vars(torch).values() if type(x) is torch.dtype}
_EXTRA = "_extra_state"


@dataclass
class _Record:
    """One tensor, under all the names that are tied to it."""

    names: list[str]
    dtype: torch.dtype
    shape: Shape
    # Its shape before `shrink`; None for a bias that `shrink` added.
    original: Shape | None
    # None for a buffer that the model builds for itself, which keeps only its dtype.
    streams: list[list[int]] | None


def save_pruned(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a sparse or shrunk model's parameters and buffers to a compact file, exactly.

    Zeros take almost no room. The file replaces any earlier one only once it is whole. Under
    FSDP2, call it on every rank.

    Examples:
        >>> import pathlib, tempfile
        >>> model = torch.nn.Linear(1000, 1000)
        >>> model.weight.data = px.Sparsity(0.99).prox(model.weight, step=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     px.save_pruned(model, path := pathlib.Path(folder, "model.pruned"))
        ...     path.stat().st_size < 60_000
        True
    """
    model = given_model(model, "save_pruned")
    if any(isinstance(layer, SparseLayer) for layer in model.modules()):
        raise ValueError("this model is from to_sparse; save the one that you gave to_sparse")
    state, tensors = model.state_dict(keep_vars=True), named_tensors(model, every_name=True)
    _check_storable(tensors, state)
    shapes, originals = shapes_in(model), original_shapes(model)
    persistent = set(map(id, state.values()))
    with replacing(Path(path)) as draft, draft.open("xb") as file:
        writer, records = Writer(file), []
        for names in _tied(tensors):
            x, original = tensors[names[0]], originals[names[0]]
            is_stored = (
                _is_persistent(model, names[0]) or id(x) in persistent or original != x.shape
            )
            streams = list(map(writer.add, packed(whole(x)) if x.numel() and is_stored else ()))
            dtype = str(x.dtype).removeprefix("torch.")
            records.append([names, dtype, list(x.shape), original, streams if is_stored else None])
        widths = {n: [shapes[n][0], originals[n]] for n in shapes if n.endswith(WIDTH)}
        extra = {key: value for key, value in state.items() if key.endswith(_EXTRA)}
        index = {"tensors": records, "widths": widths, "groups": convolution_groups(model)}
        writer.finish({**index, "extra_state": extra})


def _is_persistent(model: nn.Module, name: str) -> bool:
    layer, own = layer_of(model, name)
    return own not in getattr(layer, "_non_persistent_buffers_set", ())


def _tied(tensors: dict[str, Tensor]) -> Iterable[list[str]]:
    names = defaultdict(list)
    for name, x in tensors.items():
        names[id(x)].append(name)
    return names.values()


def _check_storable(tensors: dict[str, Tensor], state: dict[str, Any]) -> None:
    for name, x in tensors.items():
        if nn.parameter.is_lazy(x) or not has_values(x):
            raise ValueError(f"{name} has no values yet; there is nothing to save")
        is_plain = type(x).__torch_dispatch__ is Tensor.__torch_dispatch__ or is_sharded(x)
        if x.layout != torch.strided or x.is_quantized or not is_plain:
            raise TypeError(f"{name} is not a plain dense tensor; save before you convert it")
    ids = set(map(id, tensors.values()))
    for key, value in state.items():
        if key.endswith(_EXTRA):
            try:
                is_exact = json.loads(json.dumps(value)) == value
            except (TypeError, ValueError):
                is_exact = False
            if not is_exact:
                raise TypeError(f"{key} is more than JSON can hold; make it a buffer, or plain")
        elif key not in tensors and id(value) not in ids:
            raise TypeError(
                f"{key} is neither a parameter nor a buffer; save before you quantize or wrap it"
            )


def load_pruned(model: nn.Module, path: str | os.PathLike[str]) -> nn.Module:
    """Load a file from `save_pruned` into a model, in place, and return the model.

    Build the model at its original size: layers that were shrunk are resized, and each tensor
    takes the file's dtype but stays on its device. No code in the file runs. A file that is cut,
    damaged or of another model raises a `ValueError`, and leaves the model as it was.

    Examples:
        >>> import pathlib, tempfile
        >>> def build():
        ...     return torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Linear(8, 1))
        >>> model = build()
        >>> model[1].weight.data[:, 2:] = 0
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.pruned")
        ...     px.save_pruned(px.shrink(model, torch.randn(4, 3)), path)
        ...     px.load_pruned(build(), path)[0]
        Linear(in_features=3, out_features=2, bias=True)
    """
    inner, path = whole_model(model, "load_pruned"), Path(path)
    with path.open("rb") as file:
        reader = Reader(file, path)
        try:
            index = reader.index()
            records = list(map(_record, index["tensors"]))
            widths = [
                _record([[n], "int8", [w], old, []]) for n, (w, old) in index["widths"].items()
            ]
            extra = dict(index["extra_state"])
            groups = {name: integer("groups", n, 1) for name, n in index["groups"].items()}
            problems = _mismatches(inner, records + widths, extra)
            values = [] if problems else [_value(reader, record) for record in records]
        except (
            zlib.error,
            KeyError,
            TypeError,
            ValueError,
            AttributeError,
            RecursionError,
        ) as error:
            raise ValueError(f"{path} is damaged ({error!r}); save it again") from None
    if problems:
        more = f"; and {len(problems) - 3} more" if len(problems) > 3 else ""
        raise ValueError(
            f"{path} is of another model: {'; '.join(problems[:3])}{more}. Build the model as it "
            "was before pruning"
        )
    _set_extra_state_(inner, extra)
    before = shapes_in(inner)
    with torch.no_grad():
        _put_(inner, records, values)
    follow_shapes_(inner, before, {record.names[0]: record.shape for record in widths}, groups)
    update_configs_(inner)
    return model


def _set_extra_state_(model: nn.Module, extra: dict[str, Any]) -> None:
    """The one part that runs the model's code, which may refuse; so it goes first."""
    with contextlib.ExitStack() as undo:
        for key, value in extra.items():
            layer, _ = layer_of(model, key)
            old = copy.deepcopy(layer.get_extra_state())
            layer.set_extra_state(value)
            undo.callback(layer.set_extra_state, old)
        undo.pop_all()


def _record(fields: list[Any]) -> _Record:
    names, dtype, shape, original, streams = fields
    if not names or not all(type(size) is int and size >= 0 for size in shape):
        raise ValueError(f"{names} has no valid shape")
    return _Record(
        names, _DTYPES[dtype], tuple(shape), None if original is None else tuple(original), streams
    )


def _mismatches(model: nn.Module, records: list[_Record], extra: dict[str, Any]) -> list[str]:
    """A file that passes asks for no tensor larger than the model was built with."""
    shapes, originals = shapes_in(model), original_shapes(model)
    tensors = named_tensors(model, every_name=True)
    named = {name: record for record in records for name in record.names}
    if len(named) < sum(len(record.names) for record in records):
        raise ValueError("a name appears twice")
    needed = [n for n in shapes if n not in tensors or _is_persistent(model, n)]
    held = {name for name, record in named.items() if record.streams is not None}
    problems = [f"it lacks {name}" for name in needed if name not in held]
    for name, record in named.items():
        if record.streams is None or record.shape == shapes.get(name):
            continue
        if name not in shapes:
            if not _is_added_bias(model, name, record):
                problems.append(f"the model lacks {name}")
        elif record.original is None or record.original != originals[name]:
            shape = record.original or record.shape
            problems.append(f"{name} has shape {list(shape)} there, and {list(shapes[name])} here")
        elif not _fits(record.shape, record.original):
            raise ValueError(f"{name} claims to be larger than it was built")
    for names in _tied(tensors):
        stored = {id(named[name]) for name in names if name in named and named[name].streams}
        if len(stored) > 1:
            problems.append(f"{' and '.join(names)} are tied here, but not there")
    for name, p in model.named_parameters():
        if (
            p.requires_grad
            and name in named
            and p.is_floating_point() > named[name].dtype.is_floating_point
        ):
            problems.append(f"{name} is {named[name].dtype} there, and trainable here")
    own = {key for key in model.state_dict() if key.endswith(_EXTRA)}
    return problems + [f"only one of them has {key}" for key in sorted(own ^ extra.keys())]


def _fits(shape: Shape, within: Shape) -> bool:
    return len(shape) == len(within) and all(a <= b for a, b in zip(shape, within, strict=True))


def _is_added_bias(model: nn.Module, name: str, record: _Record) -> bool:
    path, _, own = name.rpartition(".")
    params = getattr(dict(model.named_modules()).get(path), "_parameters", {})
    if record.original is not None or own != "bias" or not {"bias", "weight"} <= params.keys():
        return False
    return record.dtype.is_floating_point and _fits(record.shape, (max(params["weight"].shape),))


def _value(reader: Reader, record: _Record) -> Tensor | None:
    if record.streams is None:
        return None
    streams = list(reversed(record.streams))
    if len(streams) != (0 if 0 in record.shape else 1 + record.dtype.itemsize):
        raise ValueError(f"{record.names[0]} has the wrong number of streams")
    return unpacked(lambda: reader.read(*streams.pop()), list(record.shape), record.dtype)


def _put_(model: nn.Module, records: list[_Record], values: list[Tensor | None]) -> None:
    """Parameters stay the same objects, so an optimizer that was built on them goes on working."""
    tensors = named_tensors(model, every_name=True)
    for record, value in zip(records, values, strict=True):
        first, *others = record.names
        if (x := tensors.get(first)) is None:
            if value is not None:
                swap_(model, {first: value.to(layer_of(model, first)[0].weight.device)})
        elif value is None:
            for name in tensors.keys() & record.names:
                tensors[name].data = tensors[name].to(record.dtype)
        else:
            if (x.shape, x.dtype) == (value.shape, value.dtype):
                x.copy_(value)
            else:
                value = laid_out_as(x, value.to(x.device))
                # Only a change of dtype makes autograd forget the old shape.
                other = torch.float32 if x.dtype == torch.float64 else torch.float64
                x.grad, x.data = None, x.new_empty(0, dtype=other)
                x.data = value
            for name in others:
                setattr(*layer_of(model, name), x)
