"""Algorithm 3 of the paper, ProxSPIDER-AS.

    for each outer loop:                                  anchor
        V_0 = the weighted gradient of one large sample
        for t = 1, ..., m:                                step
            draw a batch, whose weighted gradient is g
            V_t = V_{t-1} + g(x_t) - g(x_{t-1})
            x_{t+1} = prox(x_t - lr · V_t)

Its inner loop is that of Algorithm 2.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ._auto._rule import SelfTuning
from ._engine._base import uncompiled
from ._engine._recursive import RecursiveOptimizer
from ._sarah import ProxSARAH_AS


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

    _kind, _self_tuning = "ProxSPIDER_AS", SelfTuning

    @uncompiled
    @torch.no_grad()
    def anchor(self, closure: Callable[[Any], Any], batches: Iterable[Any]) -> Tensor | None:
        """Start an outer loop: set V_0 to the average gradient, and return the average loss.

        Args:
            closure: Takes a batch, calls `backward()` on its loss and returns that loss.
            batches: A loader. Batches without a `Draw` need a mean loss and count by length.
        """
        is_sample = getattr(getattr(batches, "batch_sampler", batches), "_is_random", True)
        with self._recursion() as recursion:
            sampled_gradient = recursion.averaging(closure, batches)
            return self._rule(recursion).anchor_(sampled_gradient, batches, is_exact=not is_sample)

    step = ProxSARAH_AS.step
