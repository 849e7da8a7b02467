"""Recognise the layers that pruning spares for what they do, whatever their type."""

import re
from typing import Any

from torch import nn

from ._last_layers import flow_through
from ._survey import Entry

_SURELY_HEAD = re.compile(r"(^|[._])(head|classifier)$")
_MAYBE_HEAD = re.compile(
    r"head|cls|class|pred|logit|score|out|final|fc|aux|actor|critic|policy|value|decoder"
)


def routers(model: nn.Module) -> set[nn.Module]:
    """The small layers that choose among a mixture's experts."""
    found: set[nn.Module] = set()
    for parent in model.modules():
        children = dict(parent.named_children())
        has_experts = any("experts" in name for name in children)
        for name, child in children.items():
            is_gate = has_experts and re.search("gate$|gating|rout", name) and "experts" not in name
            if name == "router" or is_gate:
                found.update(child.modules())
    return found


def heads(model: nn.Module, matrices: list[Entry], example_inputs: Any) -> set[nn.Module]:
    """The layers that make the model's outputs. Only for those that do not run is it a guess."""
    bodies, found = _declared(model)
    if len(layers := {e.layer for e in matrices}) < 2:
        return found
    flow = None if example_inputs is None else flow_through(model, matrices, example_inputs)
    if flow is None or not flow.last:
        return _guessed(model, matrices, bodies, found)
    last = set(filter(_is_plain, flow.last - _repeated(model)))
    idle = _guessed(model, matrices, bodies, found | last) - flow.ran
    return found if last == layers else found | last | idle


def _guessed(
    model: nn.Module, matrices: list[Entry], bodies: set[nn.Module], known: set[nn.Module]
) -> set[nn.Module]:
    """As far as names, widths and order tell."""
    found = set(known)
    # Within repeated blocks, a name such as "fc" or "output" means something else.
    hidden = bodies | _repeated(model)
    open_ = [i for i, e in enumerate(matrices) if e.layer not in hidden and _is_plain(e.layer)]
    for entry in (matrices[i] for i in open_):
        if isinstance(entry.layer, nn.Linear) and _SURELY_HEAD.search(entry.layer_name):
            found.add(entry.layer)
    if not found and len(matrices) - 1 in open_:
        found.add(matrices[-1].layer)
    for i in open_:
        if _MAYBE_HEAD.search(matrices[i].layer_name) and not _feeds(
            matrices[i], matrices[i + 1 :]
        ):
            found.add(matrices[i].layer)
    return found


def outside_blocks(model: Any) -> set[nn.Module]:
    """The poolers and the like of a Hugging Face transformer. Its config fixes their widths."""
    if not hasattr(type(model), "base_model_prefix"):
        return {layer for child in model.children() for layer in outside_blocks(child)}
    is_transformer = hasattr(model.config.get_text_config(), "hidden_size")
    return set(model.modules()) - _repeated(model) if is_transformer else set()


def _feeds(entry: Entry, later: list[Entry]) -> bool:
    """Whether a later layer takes as many inputs as this one makes, or a reshaped part of them."""
    width = entry.width("output")
    inputs = (other.width("input") for other in later)
    return any(count == width or (count >= 16 and width % count == 0) for count in inputs)


def _is_plain(layer: nn.Module) -> bool:
    return not isinstance(layer, nn.RNNBase | nn.RNNCellBase | nn.MultiheadAttention)


def _declared(model: Any) -> tuple[set[nn.Module], set[nn.Module]]:
    """The bodies and heads of Transformers and timm models, which say where theirs are."""
    kind = type(model)
    if hasattr(kind, "base_model_prefix") and hasattr(kind, "get_output_embeddings"):
        body = set(model.base_model.modules())
        output = model.get_output_embeddings()
        found = (set(model.modules()) - body) | (set() if output is None else {output})
        # A part with blocks of its own, such as a decoder, is more than a head.
        stacks = {m for part in model.children() if _repeated(part) for m in part.modules()}
        return body, found - stacks - {model}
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
