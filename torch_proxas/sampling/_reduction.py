"""Keep a loss's reduction from cancelling its class weights when examples are scored alone."""

import contextlib
import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

Loss = Callable[[Any, Any], Tensor]


def unreduced(loss_fn: Loss) -> Loss:
    """A loss module without its mean, which divides by the class weights that it applied."""
    if not isinstance(loss_fn, nn.Module) or vars(loss_fn).get("reduction") != "mean":
        return loss_fn
    twin = copy.copy(loss_fn)
    vars(twin)["reduction"] = "none"
    return twin


class ReductionCheck:
    """Warns if the loss of a batch is neither the mean nor the sum of its examples' losses."""

    def __init__(self, loss_fn: Loss) -> None:
        self._loss_fn = loss_fn
        self._examples: dict[Any, tuple[Tensor, Tensor]] = {}

    def collect(self, x: Tensor, y: Tensor) -> None:
        """Keep one example for each target: the class with the large weight is often rare."""
        # Targets with many positions come with large outputs.
        most = 32 if y[0].numel() == 1 else 4
        for i, target in enumerate(y.cpu()):
            if len(self._examples) >= most:
                break
            key = tuple(target.flatten().tolist())
            if key not in self._examples:
                self._examples[key] = x[i, None].clone(), y[i, None].clone()

    def warn_if_coupled(self, model: Callable[[Tensor], Any]) -> None:
        coupled = False
        # A loss that takes only one example at a time cannot be checked.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            coupled = len(self._examples) > 1 and self._is_coupled(model)
        if coupled:
            warnings.warn(
                "loss_fn gives a batch neither the mean nor the sum of its examples' losses, as "
                "when it divides by the batch's class weights or counted targets; scores take one "
                'example at a time, where that factor cancels, so pass reduction="none" to it',
                stacklevel=2,
            )

    def _is_coupled(self, model: Callable[[Tensor], Any]) -> bool:
        inputs, targets = zip(*self._examples.values(), strict=True)
        with torch.no_grad():
            outputs = [model(x) for x in inputs]
            if self._loss_fn(outputs[0], targets[0]).ndim:
                return False
        # Slopes, not values: an untrained model's losses are all alike, however they are weighted.
        alone = torch.cat(list(map(self._slopes, outputs, targets)))
        batch = tree_map(lambda *parts: torch.cat(parts), *outputs)
        together = self._slopes(batch, torch.cat(targets))
        # The margin allows for bfloat16.
        margin = 0.02 * alone.norm()
        return all((together * factor - alone).norm() > margin for factor in (1, len(inputs)))

    @torch.enable_grad()
    def _slopes(self, outputs: Any, targets: Tensor) -> Tensor:
        """The gradient of the loss at the outputs, one row for each example."""
        outputs = tree_map(lambda x: x.detach().requires_grad_(x.is_floating_point()), outputs)
        leaves = [x for x in tree_leaves(outputs) if x.requires_grad]
        loss = self._loss_fn(outputs, targets)
        slopes = torch.autograd.grad(loss, leaves, materialize_grads=True)
        return torch.cat([slope.reshape(len(targets), -1).float() for slope in slopes], dim=1)
