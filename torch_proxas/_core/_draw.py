"""The indices and weights that travel with a batch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._tensors import on_host, sent


class Draw(NamedTuple):
    """Which examples a batch holds, and their weights 1 / (n p_i). Padding has weight 0.

    Examples:
        >>> draw = px.Draw(torch.tensor([7, 2]), torch.tensor([0.25, 0.5]))
        >>> draw.mean(torch.tensor([4.0, 2.0]))
        tensor(2.)
    """

    indices: Tensor
    weights: Tensor

    def mean(self, losses: Tensor, mask: Tensor | None = None) -> Tensor:
        """Σ weight_i · loss_i, an unbiased estimate of the mean loss over the whole data set.

        Dimensions after the first are averaged per example. The sum is in at least float32.

        Args:
            losses: Unreduced, with the examples in the first dimension.
            mask: True or 1 at the entries that count, in the shape of the losses or of their
                leading dimensions. An example's loss is then the mean of its counted entries,
                or 0 if it has none. The other entries may be NaN or infinite.

        Examples:
            >>> draw = px.Draw(torch.tensor([7, 2]), torch.tensor([0.5, 0.5]))
            >>> draw.mean(torch.tensor([[1.0, 3.0], [4.0, 99.0]]), torch.tensor([[1, 1], [1, 0]]))
            tensor(3.)
        """
        if not isinstance(losses, Tensor) or losses.ndim == 0:
            raise ValueError(
                "draw.mean needs a tensor with one loss per example, not a reduced loss; "
                'pass reduction="none" to the loss function'
            )
        if len(losses) != len(self.weights):
            raise ValueError(
                f"got {len(losses)} losses for {len(self.weights)} examples; compute them with "
                'reduction="none" and put the examples in the first dimension'
            )
        if not losses.is_floating_point() or losses.element_size() < 4:
            losses = losses.float()
        if mask is not None:
            losses = _masked_means(losses, mask)
        elif losses.ndim > 1:
            losses = losses.flatten(1).mean(dim=1)
        # Elementwise, because autocast would run a dot product in low precision.
        return (losses * sent(self.weights, losses.device, losses.dtype)).sum()

    def split(self, size: int) -> list["Draw"]:
        """Micro-batches, cut as `Tensor.split` cuts. Their `mean`s add up to this draw's."""
        return list(map(Draw, self.indices.split(size), self.weights.split(size)))


def _masked_means(losses: Tensor, mask: Tensor) -> Tensor:
    if not isinstance(mask, Tensor):
        raise TypeError(
            f"mask must be a tensor, such as targets != -100, got {type(mask).__name__}"
        )
    if mask.ndim == 0 or mask.shape != losses.shape[: mask.ndim]:
        raise ValueError(
            f"a mask of shape {tuple(mask.shape)} does not fit losses of shape "
            f"{tuple(losses.shape)}; give it their shape or that of their leading dimensions, "
            "and if you shifted the targets, shift the mask too"
        )
    if mask.dtype != torch.bool:
        is_binary = ((mask == 0) | (mask == 1)).all()
        fix = "a mask holds only 0 and 1, with 1 where a loss counts; pass one like targets != -100"
        if on_host(mask) and not torch.compiler.is_compiling() and not is_binary:
            raise ValueError(fix)
        torch._assert_async(is_binary, fix)
    counted = sent(mask, losses.device, torch.bool)
    counted = counted.reshape(*mask.shape, *[1] * (losses.ndim - mask.ndim)).expand_as(losses)
    # Selected, not multiplied: 0 · NaN is NaN.
    kept = torch.where(counted, losses, 0)
    if losses.ndim == 1:
        return kept
    return kept.flatten(1).sum(dim=1) / counted.flatten(1).sum(dim=1).clamp(min=1)


def find_draw(batch: Any) -> Draw | None:
    """The `Draw` anywhere inside a batch."""
    if isinstance(batch, Draw):
        return batch
    parts = batch.values() if isinstance(batch, Mapping) else batch
    if isinstance(batch, Mapping | list | tuple):
        return next((draw for draw in map(find_draw, parts) if draw is not None), None)
    return None
