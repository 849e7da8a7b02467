"""Format 1 of pruned files holds no head counts. For a few layers, they follow from the shapes.

The same goes for a file of any format, if its model was shrunk by the release that wrote format 1.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn

Shapes = Mapping[str, tuple[int, ...]]


def implied_sizes(
    model: nn.Module, before: Shapes, after: Shapes
) -> Iterator[tuple[str, str, int]]:
    """A layer's name, one of its attributes, and the new value."""
    for path, layer in model.named_modules():
        for attribute, (own, dim) in _proportions(layer).items():
            name, old = f"{path}.{own}".lstrip("."), vars(layer).get(attribute)
            if name in before and type(old) is int and after[name][dim] != before[name][dim]:
                yield path, attribute, old * after[name][dim] // before[name][dim]


def _proportions(layer: Any) -> dict[str, tuple[str, int]]:
    """For each attribute, the tensor and dimension that it is proportional to."""
    package = type(layer).__module__.partition(".")[0]
    if (package, type(layer).__name__) == ("timm", "Attention"):
        return dict.fromkeys(("num_heads", "attn_dim"), ("proj.weight", 1))
    if package == "transformers" and hasattr(layer, "all_head_size"):
        return dict.fromkeys(("num_attention_heads", "all_head_size"), ("value.weight", 0))
    if package == "transformers" and hasattr(layer, "down_proj"):
        stack = ("down_proj", 1 if getattr(layer, "is_transposed", False) else 2)
        inputs = stack if isinstance(layer.down_proj, Tensor) else ("down_proj.weight", 1)
        return dict.fromkeys(("intermediate_size", "intermediate_dim"), inputs)
    return {}
