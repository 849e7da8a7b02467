"""Algorithm 2 of the paper, ProxSARAH-AS.

    for each outer loop:                                  anchor
        V_0 = the gradient over all the data
        for t = 1, ..., m:                                step
            draw a batch, whose weighted gradient is g
            V_t = V_{t-1} + g(x_t) - g(x_{t-1})
            x_{t+1} = prox(x_t - lr · V_t)

The two loops and the drawing of batches are the user's.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ._auto._rule import SelfTuning
from ._engine._base import uncompiled
from ._engine._recursive import RecursiveOptimizer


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

    _kind, _self_tuning = "ProxSARAH_AS", SelfTuning

    @uncompiled
    @torch.no_grad()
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
        with self._recursion() as recursion:
            full_gradient = recursion.averaging(closure, batches)
            return self._rule(recursion).anchor_(full_gradient, batches, is_exact=True)

    @uncompiled
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Evaluate one batch at the previous point, then at the current one, and take a step.

        The first step after an anchor evaluates once and uses V_0. Returns the current loss.
        Gradients made before the closure cannot be replayed, so it must clear any that exist.

        Args:
            closure: Calls `backward()` on the loss of one fixed batch and returns that loss.
                It skips the batch by returning None without a backward pass.
        """
        closure, groups = self._checked(closure), self._begin_step()
        with self._recursion() as recursion:
            rule = self._rule(recursion)
            loss = recursion.evaluate_twice(closure, rule.anchor_point)
            if not recursion.batch.later:
                return loss
            with self._guarded(groups):
                if rule.accepts_step_():
                    estimate = recursion.advance_()
                    self._update(groups, estimate, rule.factor, rule.scales)
                    rule.after_step()
        return loss


def _draws_a_sample(batches: Any) -> bool:
    sampler = getattr(batches, "sampler", None)
    return (
        getattr(getattr(batches, "batch_sampler", batches), "_is_random", False)
        or getattr(sampler, "replacement", False)
        or isinstance(sampler, torch.utils.data.WeightedRandomSampler)
    )
