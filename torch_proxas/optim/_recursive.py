"""Algorithms 2 and 3, which differ only in their anchor."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ._recursive_base import RecursiveOptimizer


class ProxSARAH_AS(RecursiveOptimizer):
    """Proximal SARAH: V_t = g(x_t) + damping · (V_{t-1} - g(x_{t-1})), x ← prox(x - lr · V_t, lr).

    g is one batch's weighted gradient, and `anchor` sets V_0 to the full gradient. Both
    evaluations see the same dropout masks. Other arguments are those of `ProxSGD_AS`.

    Args:
        lr: The step size; or "auto", which finds one for each weight, and returns to the last
            anchor if the objective rises. Closures must then return their loss. Each group's
            `lr` becomes a factor of 1 on those steps, which a scheduler may change.
        module: The model. Pass it if it has buffers, such as BatchNorm's, so that they advance
            once per step; and under DDP or FSDP2, as the wrapped model.
        damping: 1 is the paper's method and 0 is SGD. Networks need less than 1.

    Examples:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> def backward(targets):
        ...     loss = (x - targets).square().mean() / 2
        ...     loss.backward()
        ...     return loss
        >>> optimizer = px.ProxSARAH_AS([x], lr=0.5)
        >>> optimizer.anchor(backward, [torch.tensor([1.0, 3.0])])
        tensor(2.5000)
        >>> for target in (1.0, 3.0):
        ...     loss = optimizer.step(lambda: backward(target))
        >>> x.detach()
        tensor([1.5000])
    """

    _kind = "ProxSARAH_AS"

    def anchor(self, closure: Callable[[Any], Any], batches: Iterable[Any]) -> Tensor | None:
        """Set V_0 to the gradient over all the data, and return the mean loss.

        Under `lr="auto"`, weights that are worse than the last anchor's are replaced by those.

        Args:
            closure: Takes a batch, calls `backward()` on its loss and returns that loss.
            batches: A loader over a `FullSampler`, or an ordinary one with a mean loss.
        """
        if _draws_a_sample(batches):
            raise ValueError(
                "ProxSARAH_AS anchors on the full gradient, but this loader draws a random sample; "
                "use a FullSampler, or ProxSPIDER_AS for a sampled anchor"
            )
        return super().anchor(closure, batches)


class ProxSPIDER_AS(RecursiveOptimizer):
    """Proximal SPIDER: `ProxSARAH_AS` with V_0 from one large sample, not from all the data.

    Examples:
        >>> x, data = torch.zeros(1, requires_grad=True), torch.ones(1000)
        >>> def backward(batch):
        ...     targets, draw = batch
        ...     loss = draw.mean((x - targets).square() / 2)
        ...     loss.backward()
        ...     return loss
        >>> large = px.weighted_loader(data, px.UniformSampler(1000, 64, steps=1))
        >>> optimizer = px.ProxSPIDER_AS([x], lr=0.5)
        >>> optimizer.anchor(backward, large)
        tensor(0.5000)
        >>> for batch in px.weighted_loader(data, px.UniformSampler(1000, 8, steps=2)):
        ...     loss = optimizer.step(lambda: backward(batch))
        >>> x.detach()
        tensor([0.7500])
    """

    _kind = "ProxSPIDER_AS"

    def _is_whole(self, batches: Any) -> bool:
        return not getattr(getattr(batches, "batch_sampler", batches), "_is_random", True)


def _draws_a_sample(batches: Any) -> bool:
    sampler = getattr(batches, "sampler", None)
    return (
        getattr(getattr(batches, "batch_sampler", batches), "_is_random", False)
        or getattr(sampler, "replacement", False)
        or isinstance(sampler, torch.utils.data.WeightedRandomSampler)
    )
