"""Read Torch-Pruning's dependency graph: which layers make and use each channel."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import require

LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)


@dataclass(frozen=True)
class Member:
    """A layer that touches a set of channels. `positions[k]` belongs to channel `channels[k]`."""

    layer: Any
    positions: Tensor
    channels: Tensor

    def holds_for(self, per_position: Tensor, width: int) -> Tensor:
        """Per channel, whether the condition holds at all its positions in this layer."""
        result = torch.ones(width, dtype=torch.bool)
        result[self.channels[~per_position.cpu()[self.positions]]] = False
        return result

    def positions_of(self, chosen: Tensor) -> Tensor:
        return self.positions[chosen[self.channels]]


class Channels:
    """The output channels of one layer, with all the layers that must lose them together."""

    def __init__(self, graph: Any, root: nn.Module) -> None:
        self._graph, self._root = graph, root
        self._cut = graph.get_pruner_of_module(root).prune_out_channels
        self.width = len(root.weight)  # type: ignore[arg-type]
        self.producers: list[Member] = []
        self.norms: list[Member] = []
        self.consumers: list[Member] = []
        for item in graph.get_pruning_group(root, self._cut, list(range(self.width))):
            layer = item.dep.target.module
            member = Member(layer, torch.tensor(item.idxs), torch.tensor(item.root_idxs))
            if isinstance(layer, nn.modules.batchnorm._NormBase):
                self.norms.append(member)
            elif isinstance(layer, LAYERS):
                makes = graph.is_out_channel_pruning_fn(item.dep.handler)
                (self.producers if makes else self.consumers).append(member)

    def dead(self) -> Tensor:
        """Channels whose filter is zero in every layer that makes them."""
        return self._zero_in_all(self.producers, 0)

    def unused(self) -> Tensor:
        """Channels whose weights are zero in every layer that reads them."""
        if any(getattr(member.layer, "groups", 1) > 1 for member in self.consumers):
            return torch.zeros(self.width, dtype=torch.bool)
        return self._zero_in_all(self.consumers, 1)

    def cut(self, chosen: Tensor) -> None:
        self._graph.get_pruning_group(
            self._root, self._cut, chosen.nonzero()[:, 0].tolist()
        ).prune()

    def _zero_in_all(self, members: list[Member], dim: int) -> Tensor:
        result = torch.ones(self.width, dtype=torch.bool)
        for member in members:
            zero = (member.layer.weight == 0).movedim(dim, 0).flatten(1).all(dim=1)
            result &= member.holds_for(zero, self.width)
        return result


def trace(model: nn.Module, inputs: tuple[Any, ...]) -> Any:
    """The dependency graph. Tracing follows gradients, so frozen weights thaw meanwhile."""
    torch_pruning = require("torch_pruning", "pruning")
    frozen = [p for p in model.parameters() if not p.requires_grad and p.is_floating_point()]
    modes = [(module, module.training) for module in model.modules()]
    try:
        for p in frozen:
            p.requires_grad_(True)
        with torch.enable_grad():
            return torch_pruning.DependencyGraph().build_dependency(
                model, inputs, forward_fn=lambda net, _: net(*inputs), verbose=False
            )
    finally:
        for p in frozen:
            p.requires_grad_(False)
        for module, training in modes:
            module.training = training


def hidden_layers(model: nn.Module, graph: Any) -> dict[str, Channels]:
    """Each set of channels that a later layer reads, under the name of its first producer."""
    found: dict[str, Channels] = {}
    covered: set[nn.Module] = set()
    for name, layer in model.named_modules():
        if isinstance(layer, LAYERS) and layer in graph.module2node and layer not in covered:
            channels = Channels(graph, layer)
            covered.update(
                m.layer for m in channels.producers if len(m.positions) == len(m.layer.weight)
            )
            if channels.consumers:
                found[name] = channels
    return found
