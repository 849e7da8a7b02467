"""Recognise the layers that pruning spares for what they do, whatever their type."""

from typing import Any

from torch import nn

from ._survey import Entry

_HEAD_NAMES = {"head", "heads", "lm_head", "classifier", "fc", "output", "out", "outc", "logits"}
_ROUTER_NAMES = {"gate", "router", "shared_expert_gate"}


def routers(model: nn.Module) -> set[nn.Module]:
    """The small layers that choose among a mixture's experts."""
    found: set[nn.Module] = set()
    for parent in model.modules():
        children = dict(parent.named_children())
        if any("experts" in name for name in children):
            for name in children.keys() & _ROUTER_NAMES:
                found.update(children[name].modules())
    return found


def heads(model: nn.Module, matrices: list[Entry]) -> set[nn.Module]:
    """The layers that make the model's outputs."""
    bodies, found = _declared(model)
    rest = [e for e in matrices if e.layer not in bodies and e.layer not in found]
    if len({e.layer for e in matrices}) < 2:
        return found
    # Within repeated blocks, a name such as "fc" or "output" means something else.
    repeated = _repeated(model)
    named: dict[str, nn.Module] = {}
    for entry in (e for e in rest if e.layer not in repeated):
        parts = entry.layer_name.split(".")
        if ends := [i for i, part in enumerate(parts) if _is_head_name(part)]:
            named[".".join(parts[: ends[0] + 1])] = entry.layer
    found.update(named.values())
    last = rest[-1].layer if rest and rest[-1] is matrices[-1] else None
    if not found and last is not None and last not in repeated and _is_plain(last):
        found.add(last)
    return found


def _is_head_name(name: str) -> bool:
    return name in _HEAD_NAMES or name.endswith(("_head", "_classifier"))


def _is_plain(layer: nn.Module) -> bool:
    return not isinstance(layer, nn.RNNBase | nn.RNNCellBase | nn.MultiheadAttention)


def _declared(model: Any) -> tuple[set[nn.Module], set[nn.Module]]:
    """The bodies and heads of Transformers and timm models, which say where theirs are."""
    kind = type(model)
    if hasattr(kind, "base_model_prefix") and hasattr(kind, "get_output_embeddings"):
        body = set(model.base_model.modules())
        output = model.get_output_embeddings()
        found = (set(model.modules()) - body) | (set() if output is None else {output})
        # Where the base model is only one of several parts, the others are no head.
        stacks = {m for part in model.children() if _repeated(part) for m in part.modules()}
        return body | stacks, found - stacks - {model}
    if hasattr(kind, "get_classifier") and hasattr(kind, "reset_classifier"):
        parts = model.get_classifier()
        parts = parts if isinstance(parts, tuple) else (parts,)
        found = {m for part in parts if isinstance(part, nn.Module) for m in part.modules()}
        return set(model.modules()), found
    bodies, found = set(), set()
    for body, head in map(_declared, model.children()):
        bodies |= body
        found |= head
    return bodies, found


def _repeated(model: nn.Module) -> set[nn.Module]:
    """The modules inside blocks of one class that a list or sequence holds."""
    found: set[nn.Module] = set()
    for parent in model.modules():
        if isinstance(parent, nn.ModuleList | nn.Sequential):
            blocks = [child for child in parent if child is not None and any(child.children())]
            kinds = [type(block) for block in blocks]
            for block in blocks:
                is_listed = isinstance(parent, nn.ModuleList) and kinds == [type(block)]
                if type(block) is not nn.Sequential and (kinds.count(type(block)) > 1 or is_listed):
                    found.update(block.modules())
    return found
