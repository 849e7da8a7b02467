"""Algorithm 1."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._callers import called_from
from .._wrappers import refuse_scaled_closure
from ..prox._base import Prox
from ._base import LIGHTNING, ProxOptimizer
from ._update import gradients


class ProxSGD_AS(ProxOptimizer):
    """Proximal SGD under any sampling: x ← prox(x - lr · g, lr), g = Σ ∇f_i(x) / (n p_i).

    Use it as any torch optimizer, or with `step(closure)`. Every option can differ by
    parameter group. Frozen parameters are left alone.

    Args:
        params: Parameters, or groups such as those from `param_groups`.
        lr: The step size.
        prox: A penalty, a function `(x, step) -> Tensor`, or None.
        momentum: As in `torch.optim.SGD`, applied to the gradient estimate.
        weight_decay: As in `torch.optim.SGD`; with `latent`, it decays the dense copy.
        latent: Step a dense copy and give the model its prox, so a pruned weight can return.
            A penalty then gets the sum of all step sizes so far. The copy starts from the
            weights at the first step and overrides later edits to them.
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
        defaults = {
            "lr": lr,
            "prox": prox,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "latent": latent,
            "pruned_grad_scale": pruned_grad_scale,
            "max_grad_norm": max_grad_norm,
            "fused": fused,
        }
        super().__init__(params, defaults)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step with the present gradients, or with the closure's and return its loss."""
        params = self._trainable()
        if closure is None:
            self._update(gradients(params))
            return None
        refuse_scaled_closure()
        if called_from(*LIGHTNING):
            # Lightning clears gradients itself, and may have accumulated some already.
            with torch.enable_grad():
                loss = closure()
            if directions := gradients(params):
                self._update(directions)
            self._clear_gradients()
            return loss
        self._clear_gradients()
        loss, found = self._evaluate(closure, params)
        self._update(found)
        return loss
