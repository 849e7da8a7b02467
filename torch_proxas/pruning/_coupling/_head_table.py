"""The last resort for heads: a table of attention layers, to which users can add.

It serves where no trace can look: without example inputs, in a sharded model, or past a kernel
that torch does not see.
"""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from ..._core._checks import integer
from .._model._layers import qualified_name
from .._model._survey import Entry
from ._sets import CoupledSet, Member, Role, Size, matrices_of


class _Layout(NamedTuple):
    # Each projection, with the number of equal parts that are fused in it.
    projections: Mapping[str, int]
    output: str
    units: int
    sizes: Sequence[str] = ()


def _grouped_query(layer: Any) -> _Layout:
    projections = dict.fromkeys(("q_proj", "k_proj", "v_proj"), 1)
    return _Layout(projections, "o_proj", layer.k_proj.out_features // layer.head_dim)


def _bert(layer: Any) -> _Layout:
    projections = dict.fromkeys(("self.query", "self.key", "self.value"), 1)
    sizes = "self.num_attention_heads", "self.all_head_size"
    return _Layout(projections, "output.dense", layer.self.num_attention_heads, sizes)


def _timm(layer: Any) -> _Layout | None:
    # Without attn_dim, as in older versions, it reshapes to the residual width.
    if not hasattr(layer, "attn_dim") or type(getattr(layer, "norm", None)) is not nn.Identity:
        return None
    gate = {} if getattr(layer, "gate", None) is None else {"gate": 1}
    return _Layout({"qkv": 3, **gate}, "proj", layer.num_heads, ("num_heads", "attn_dim"))


_BUILT_IN: dict[str, Callable[[Any], _Layout | None]] = {
    "transformers.LlamaAttention": _grouped_query,
    "transformers.MistralAttention": _grouped_query,
    "transformers.Qwen2Attention": _grouped_query,
    "transformers.BertAttention": _bert,
    "transformers.RobertaAttention": _bert,
    "timm.Attention": _timm,
}
_REGISTERED: dict[type, Callable[[Any], _Layout]] = {}


def register_attention(
    layer: type[nn.Module],
    *,
    projections: Mapping[str, int],
    output: str,
    heads: str,
    sizes: Sequence[str] = (),
) -> None:
    """Tell `Heads` and `shrink` about an attention layer in which running it shows no heads.

    Args:
        layer: The class. Its subclasses are covered too.
        projections: The linear layers that make queries, keys and values, by name. Each comes
            with the number of equal parts that lie one after the other in its outputs.
        output: The linear layer that reads the heads.
        heads: The attribute that counts the heads; under grouped queries, the key-value heads.
        sizes: Other attributes that are proportional to that count.

    Examples:
        >>> class Attention(torch.nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.qkv, self.out = torch.nn.Linear(8, 24), torch.nn.Linear(8, 8)
        ...         self.count, self.width = 4, 8
        >>> px.register_attention(
        ...     Attention, projections={"qkv": 3}, output="out", heads="count", sizes=["width"]
        ... )
    """
    if not (isinstance(layer, type) and issubclass(layer, nn.Module)):
        raise TypeError(f"register_attention needs a subclass of nn.Module, got {layer!r}")
    if not isinstance(projections, Mapping) or not projections:
        raise TypeError(
            "projections maps layers' names to their numbers of parts, as in {'qkv': 3}"
        )
    parts = {
        name: integer(f"projections[{name!r}]", count, 1) for name, count in projections.items()
    }
    numbers = [heads, *([sizes] if isinstance(sizes, str) else sizes)]

    def layout(instance: nn.Module) -> _Layout:
        for name in (*parts, output, *numbers):
            path, _, own = name.rpartition(".")
            owner = dict(instance.named_modules()).get(path)
            is_there = owner is not None and (
                type(vars(owner).get(own)) is int if name in numbers else own in owner._modules
            )
            if not is_there:
                kind = "whole number" if name in numbers else "layer"
                raise ValueError(
                    f"{layer.__name__} was registered with {name!r}, but has no such {kind}"
                )
        return _Layout(parts, output, operator.attrgetter(heads)(instance), numbers)

    _REGISTERED[layer] = layout


def listed_heads(model: nn.Module, *, registered: bool) -> Iterator[CoupledSet]:
    """A set for each layer that users have registered, or else for each that is built in."""
    matrices = {entry.layer: entry for entry in matrices_of(model).values()}
    names = {id(p): name for name, p in model.named_parameters()}
    for path, layer in model.named_modules():
        known = (_REGISTERED.get(kind) for kind in type(layer).__mro__)
        describe = (
            next(filter(None, known), None)
            if registered
            else _BUILT_IN.get(qualified_name(type(layer)))
        )
        if describe is None or (layout := describe(layer)) is None:
            continue
        parts = [layer.get_submodule(name) for name in (layout.output, *layout.projections)]
        if all(part in matrices and (registered or type(part) is nn.Linear) for part in parts):
            members = list(_members([matrices[part] for part in parts], layout, names))
            places = (f"{path}.{name}".lstrip(".").rpartition(".") for name in layout.sizes)
            sizes = [Size(owner, (own,)) for owner, _, own in places]
            yield CoupledSet(members, sizes=sizes, are_heads=True)


def _members(entries: list[Entry], layout: _Layout, names: dict[int, str]) -> Iterator[Member]:
    for number, (entry, fused) in enumerate(
        zip(entries, [1, *layout.projections.values()], strict=True)
    ):
        assert entry.matrix is not None
        role: Role = "makes" if number else "reads"
        dim = entry.matrix.output_dim if number else entry.matrix.input_dim
        if (width := entry.param.shape[dim]) % (fused * layout.units):
            raise ValueError(
                f"{entry.name} is {width} wide, which is not {fused} times {layout.units} equal "
                "heads; check the call of register_attention"
            )
        index = (
            np.arange(width)
            .reshape(fused, layout.units, -1)
            .swapaxes(0, 1)
            .reshape(layout.units, -1)
        )
        yield Member(entry.name, dim, index, role)
        if number and id(bias := getattr(entry.layer, "bias", None)) in names:
            yield Member(names[id(bias)], 0, index, "follows")
