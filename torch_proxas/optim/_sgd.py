"""Algorithm 1 of the paper, ProxSGD-AS.

    for t = 1, ..., T:
        draw a batch S, which holds example i with probability p_i
        g = Σ ∇f_i(x_t) / (n p_i), over i in S            draw.mean(losses).backward()
        x_{t+1} = prox(x_t - lr · g)                      step

The loop and the drawing of batches are the user's.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core._refusals import refuse_misused_closure
from ..prox._base import Prox
from ._engine._base import ProxOptimizer, uncompiled
from ._engine._update import gradients


class ProxSGD_AS(ProxOptimizer):
    """Proximal SGD under any sampling: x ← prox(x - lr · g, lr), g = Σ ∇f_i(x) / (n p_i).

    Use it as any torch optimizer, or with `step(closure)`. Every option can differ by
    parameter group. Frozen parameters are left alone.

    Args:
        params: Parameters, or groups such as those from `param_groups`.
        lr: The step size.
        prox: A penalty, a function `(x, step) -> Tensor`, or None.
        momentum: As in `torch.optim.SGD`, applied to the gradient estimate. It lengthens the
            step, up to lr / (1 - momentum), and the prox gets that longer step.
        weight_decay: As in `torch.optim.SGD`; with `latent`, it decays the dense copy.
        latent: Step a dense copy and give the model its prox, so a pruned weight can return.
            A penalty then gets the sum of all step sizes so far. The copy follows whatever
            else writes to the weights.
        pruned_grad_scale: Multiplies the gradient of weights that are now zero. About 0.5
            steadies the mask at very high sparsity.
        max_grad_norm: Clip the gradient estimate to this norm, taken over all groups that set it.
        fused: Run an elementwise penalty as one kernel, through `torch.compile`.

    Examples:
        >>> x = torch.tensor([1.0, 0.1], requires_grad=True)
        >>> optimizer = px.ProxSGD_AS([x], lr=0.25, prox=px.L0(0.01))
        >>> x.square().sum().backward()
        >>> optimizer.step()
        >>> x.detach()
        tensor([0.5000, 0.0000])
    """

    _kind = "ProxSGD_AS"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        prox: Prox | None = None,
        *,
        momentum: float = 0,
        weight_decay: float = 0,
        latent: bool = False,
        pruned_grad_scale: float = 1.0,
        max_grad_norm: float | None = None,
        fused: bool = False,
    ) -> None:
        options = {"lr": lr, "prox": prox, "momentum": momentum, "weight_decay": weight_decay}
        pruning = {"latent": latent, "pruned_grad_scale": pruned_grad_scale, "fused": fused}
        super().__init__(params, {**options, **pruning, "max_grad_norm": max_grad_norm})

    @uncompiled
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step with the present gradients, to which a closure may add, and return its loss.

        A step with a closure clears the gradients afterwards, and is skipped if there are none.
        """
        if closure is not None:
            refuse_misused_closure()
        groups, params = self._begin_step(), self._trainable()
        loss, g = (None, gradients(params)) if closure is None else self._evaluate(closure, params)
        if g or closure is None:
            with self._guarded(groups):
                self._update(groups, g)
        return loss
