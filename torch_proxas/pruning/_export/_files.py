"""Save a sparse or shrunk model in a small file, and load it into a freshly built one."""

import contextlib
import copy
import functools
import json
import os
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat._pruned_format_1 import implied_sizes
from ..._core._files import replacing
from ..._core._tensors import has_values, is_sharded, whole
from .._model._access import (
    folded,
    given_model,
    is_adapted,
    layer_of,
    named_tensors,
    plain_name,
    plain_names,
    restorer,
    whole_model,
)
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
from .._model._sizes import original_sizes, set_size_, value_at
from .._model._survey import survey
from ._configs import UNDESCRIBED, update_configs_
from ._container import Reader, Writer
from ._packing import packed, unpacked
from ._records import EXTRA, Index, Record, is_persistent, kind_of, tied
from ._sparse_layers import SparseLayer

_FAULTS = (
    zlib.error,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    RuntimeError,
)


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
    write_pruned(given_model(model, "save_pruned"), Path(path), {})


def write_pruned(model: nn.Module, path: Path, built: Mapping[str, Shape]) -> None:
    """`built` has the shapes of the model that will load it, if those are not the original's."""
    if any(isinstance(layer, SparseLayer) for layer in model.modules()):
        raise ValueError("this model is from to_sparse; save the one that you gave to_sparse")
    state, tensors = model.state_dict(keep_vars=True), named_tensors(model, every_name=True)
    _check_storable(tensors, state)
    shapes, originals = shapes_in(model), {**original_shapes(model), **built}
    persistent = set(map(id, state.values()))
    plain = plain_names(model, [*shapes, *(key for key in state if key.endswith(EXTRA))])
    layer_name = functools.partial(plain_name, is_adapted=is_adapted(model))
    if masked := [entry.weight_name for entry in survey(model) if entry.is_masked]:
        warnings.warn(
            f"the zeros of {', '.join(folded(masked))} are in masks, beside dense weights, so the "
            "file is not small; call torch.nn.utils.prune.remove on those layers first",
            stacklevel=3,
        )
    with replacing(path) as draft, draft.open("xb") as file:
        writer, records = Writer(file), []
        for names in tied(tensors):
            x, original = tensors[names[0]], originals[names[0]]
            is_stored = is_persistent(model, names[0]) or id(x) in persistent or original != x.shape
            streams = list(map(writer.add, packed(whole(x)) if x.numel() and is_stored else ()))
            dtype = str(x.dtype).removeprefix("torch.")
            stored = streams if is_stored else None
            records.append([[plain[n] for n in names], dtype, list(x.shape), original, stored])
        kinds = {layer_name(name): kind_of(layer) for name, layer in model.named_modules()}
        index = {
            "tensors": records,
            "widths": {plain[n]: [shapes[n][0], originals[n]] for n in shapes if n.endswith(WIDTH)},
            "groups": {layer_name(name): n for name, n in convolution_groups(model).items()},
            "extra_state": {plain[key]: x for key, x in state.items() if key.endswith(EXTRA)},
            "kinds": {name: kind for name, kind in kinds.items() if kind},
            "sizes": [
                [layer_name(name), list(own), value_at(layer, own)]
                for name, layer in model.named_modules()
                for own in original_sizes(layer)
            ],
            "is_described": not any(vars(layer).get(UNDESCRIBED) for layer in model.modules()),
        }
        writer.finish(index)


def _check_storable(tensors: dict[str, Tensor], state: dict[str, Any]) -> None:
    for name, x in tensors.items():
        if nn.parameter.is_lazy(x) or not has_values(x):
            raise ValueError(f"{name} has no values yet; there is nothing to save")
        is_plain = type(x).__torch_dispatch__ is Tensor.__torch_dispatch__ or is_sharded(x)
        if x.layout != torch.strided or x.is_quantized or not is_plain:
            raise TypeError(f"{name} is not a plain dense tensor; save before you convert it")
    ids = set(map(id, tensors.values()))
    for key, value in state.items():
        if key.endswith(EXTRA):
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
    # New tensors must be of the model's own kind, whatever mode the caller is in.
    is_inference = any(p.is_inference() for p in inner.parameters())
    with path.open("rb") as file, torch.inference_mode(is_inference), torch.no_grad():
        reader = Reader(file, path)
        try:
            index = Index(reader.index(), inner)
            problems = index.mismatches()
            values = [] if problems else [_value(reader, record) for record in index.records]
        except _FAULTS as error:
            raise ValueError(f"{path} is damaged ({error!r:.200}); save it again") from None
        if problems:
            more = f"; and {len(problems) - 3} more" if len(problems) > 3 else ""
            raise ValueError(
                f"{path} is of another model: {'; '.join(problems[:3])}{more}. Build the model as "
                "it was before pruning"
            )
        with contextlib.ExitStack() as undo:
            undo.callback(restorer(inner))
            try:
                _put_(inner, index, values, undo)
            except _FAULTS as error:
                raise ValueError(f"{path} does not fit this model: {error}") from error
            undo.pop_all()
    return model


def _value(reader: Reader, record: Record) -> Tensor | None:
    if record.streams is None:
        return None
    streams = list(reversed(record.streams))
    if len(streams) != (0 if 0 in record.shape else 1 + record.dtype.itemsize):
        raise ValueError(f"{record.names[0]} has the wrong number of streams")
    return unpacked(lambda: reader.read(*streams.pop()), list(record.shape), record.dtype)


def _put_(model: nn.Module, index: Index, values: list[Any], undo: contextlib.ExitStack) -> None:
    """Parameters stay the same objects, so an optimizer that was built on them goes on working."""
    for key, value in index.extra.items():
        layer, _ = layer_of(model, key)
        undo.callback(layer.set_extra_state, copy.deepcopy(layer.get_extra_state()))
        layer.set_extra_state(value)
    before, tensors = shapes_in(model), named_tensors(model, every_name=True)
    values.reverse()
    for record in index.records:
        (first, *others), value = record.names, values.pop()
        if value is None:
            for name in tensors.keys() & record.names:
                _assign_(tensors[name], tensors[name].to(record.dtype), undo)
        elif (x := tensors.get(first)) is None:
            swap_(model, {first: value.to(layer_of(model, first)[0].weight.device)})
        else:
            _assign_(x, value, undo)
            for name in others:
                setattr(*layer_of(model, name), x)
    widths = {record.names[0]: record.shape for record in index.widths}
    _put_sizes_(model, index, before)
    follow_shapes_(model, before, widths, index.groups)
    update_configs_(model, lambda: index.is_described)


def _put_sizes_(model: nn.Module, index: Index, before: Mapping[str, Shape]) -> None:
    """The model may have been shrunk in another way before."""
    layers = dict(model.named_modules())
    sizes = {
        (name, path): old for name in layers for path, old in original_sizes(layers[name]).items()
    }
    for name, attribute, value in implied_sizes(model, before, shapes_in(model)):
        if not any(own == name for own, _ in index.sizes):
            sizes[name, (attribute,)] = value
    for (name, path), value in (sizes | index.sizes).items():
        set_size_(model.get_submodule(name), path, value)


def _assign_(x: Tensor, value: Tensor, undo: contextlib.ExitStack) -> None:
    """The old values wait on the CPU, in the place that the new ones leave."""
    if (x.shape, x.dtype) == (value.shape, value.dtype):
        undo.callback(x.copy_, x.detach().to("cpu", copy=True))
        x.copy_(value)
        return
    undo.callback(_replace_data_, x, x.data, x.grad)
    _replace_data_(x, laid_out_as(x, value.to(x.device)), None)


def _replace_data_(x: Tensor, value: Tensor, grad: Tensor | None) -> None:
    # Only a change of dtype makes autograd forget the old shape.
    other = torch.float32 if x.dtype == torch.float16 else torch.float16
    x.grad, x.data = None, x.new_empty(0, dtype=other)
    x.data, x.grad = value, grad
