"""The heads of the attention layers whose forward pass is known to follow a new width."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from .._model._layers import qualified_name
from ._sets import CoupledSet, Member, Role

KNOWN = "Llama, Mistral, Qwen2, BERT, RoBERTa and timm's ViT"


class _Layout(NamedTuple):
    # Each projection, with the number of equal parts that are fused in it.
    projections: dict[str, int]
    output: str
    units: int


def _grouped_query(layer: Any) -> _Layout:
    projections = dict.fromkeys(("q_proj", "k_proj", "v_proj"), 1)
    return _Layout(projections, "o_proj", layer.k_proj.out_features // layer.head_dim)


def _bert(layer: Any) -> _Layout:
    projections = dict.fromkeys(("self.query", "self.key", "self.value"), 1)
    return _Layout(projections, "output.dense", layer.self.num_attention_heads)


def _timm(layer: Any) -> _Layout | None:
    # Without attn_dim, as in older versions, it reshapes to the residual width.
    if not hasattr(layer, "attn_dim") or type(getattr(layer, "norm", None)) is not nn.Identity:
        return None
    gate = {} if getattr(layer, "gate", None) is None else {"gate": 1}
    return _Layout({"qkv": 3, **gate}, "proj", layer.num_heads)


_LAYOUTS = {
    "transformers.LlamaAttention": _grouped_query,
    "transformers.MistralAttention": _grouped_query,
    "transformers.Qwen2Attention": _grouped_query,
    "transformers.BertAttention": _bert,
    "transformers.RobertaAttention": _bert,
    "timm.Attention": _timm,
}


def head_sets(model: nn.Module) -> Iterator[CoupledSet]:
    """One set for each known attention layer. A unit is a key-value head with its query heads."""
    names = {id(p): name for name, p in model.named_parameters()}
    for layer in model.modules():
        describe = _LAYOUTS.get(qualified_name(type(layer)))
        if describe is None or (layout := describe(layer)) is None:
            continue
        parts: dict[str, Any] = {
            name: layer.get_submodule(name) for name in (*layout.projections, layout.output)
        }
        if not all(type(part) is nn.Linear and id(part.weight) in names for part in parts.values()):
            continue
        places: list[tuple[Any, int, int, Role]] = [(parts[layout.output].weight, 1, 1, "reads")]
        for name, fused in layout.projections.items():
            places += [(parts[name].weight, 0, fused, "makes")]
            places += [(parts[name].bias, 0, fused, "follows")]
        yield CoupledSet(
            [
                Member(names[id(p)], dim, _index(p.shape[dim], fused, layout.units), role)
                for p, dim, fused, role in places
                if p is not None
            ]
        )


def _index(width: int, fused: int, units: int) -> np.ndarray:
    return np.arange(width).reshape(fused, units, -1).swapaxes(0, 1).reshape(units, -1)
