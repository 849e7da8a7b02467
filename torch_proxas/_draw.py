"""The indices and weights that travel with a batch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor


class Draw(NamedTuple):
    """Which examples a batch holds, and their weights 1 / (n p_i). Padding has weight 0.

    Examples:
        >>> draw = px.Draw(torch.tensor([7, 2]), torch.tensor([0.25, 0.5]))
        >>> draw.mean(torch.tensor([4.0, 2.0]))
        tensor(2.)
    """

    indices: Tensor
    weights: Tensor

    def mean(self, losses: Tensor) -> Tensor:
        """Σ weight_i · loss_i, an unbiased estimate of the mean loss over the whole data set.

        Dimensions after the first are averaged per example. The sum is in at least float32.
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
        if losses.ndim > 1:
            losses = losses.flatten(1).mean(dim=1)
        # Elementwise, because autocast would run a dot product in low precision.
        return (losses * self.weights.to(losses.device, losses.dtype)).sum()

    def split(self, size: int) -> list["Draw"]:
        """Micro-batches, cut as `Tensor.split` cuts. Their `mean`s add up to this draw's."""
        return list(map(Draw, self.indices.split(size), self.weights.split(size)))


def find_draw(batch: Any) -> Draw | None:
    """The `Draw` anywhere inside a batch."""
    if isinstance(batch, Draw):
        return batch
    parts = batch.values() if isinstance(batch, Mapping) else batch
    if isinstance(batch, Mapping | list | tuple):
        return next((draw for draw in map(find_draw, parts) if draw is not None), None)
    return None
