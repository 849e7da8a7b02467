"""A step size for each weight, from the variance of its gradient.

That variance grows with the square of a feature's scale, as the curvature does. So steps in
inverse proportion to it suit any scale, and the prox is taken with the same steps.
"""

import math

import torch
from torch import Tensor

from .._packs import packs_of
from .._tensors import Step, local, part_of, whole
from ..prox._operand import Operand
from ._buffers import buffer
from ._group import ProxGroup
from ._sums import summed

# No variance counts as less than this share of their geometric mean.
_FLOOR = 0.3
# What is left of the variances when a new metric has been made from them.
_MEMORY = 0.5


class MetricGroup(ProxGroup):
    """The engine under `lr="auto"`."""

    def check(self) -> None:
        plain = {"momentum": 0, "latent": False, "pruned_grad_scale": 1, "fused": False}
        for name in (name for name, value in plain.items() if self[name] != value):
            raise ValueError(
                f'lr="auto" finds steps for the plain method; drop {name}={self[name]!r}, '
                "or give lr a number"
            )
        if self.penalty is not None and not self.penalty._has_value:
            raise ValueError(
                'lr="auto" watches the objective, so it needs the value of the penalty; make '
                "your prox a Penalty subclass that defines value(x), or give lr a number"
            )
        super().check()

    def buffers(self, name: str) -> list[Tensor]:
        return [buffer(self.state, p, name) for p in self.trainable]

    def step_scales(self) -> list[Tensor] | None:
        return self.buffers("step_scale")

    def measure_(self, earlier: list[Tensor], later: list[Tensor]) -> list[float]:
        """⟨Δg, Δx⟩ and ‖Δg‖² of one batch, in the metric. The batch also joins the variances."""

        def terms(*tensors: Tensor) -> list[Tensor]:
            x, previous, scale, before, after = tensors
            move = x - previous
            difference = (after - before).add_(move, alpha=self["weight_decay"])
            return [move.mul_(difference), difference.square_().mul_(scale)]

        for pack in packs_of(self.buffers("variance"), self.buffers("estimate"), earlier, later):
            variance, estimate, before, after = map(pack.read, range(4))
            # The second term serves when batches are so large that they have no noise.
            noise, difference = before - estimate, after - before
            pack.write_(0, variance.addcmul_(noise, noise).addcmul_(difference, difference))
        lists = self.trainable, self.buffers("previous"), self.buffers("step_scale")
        return summed(terms, *lists, earlier, later)

    def project(self, weights: Operand, step: Step | None) -> None:
        if self.penalty is None or step is None or not weights.targets:
            super().project(weights, step)
            return
        scales = self.buffers("step_scale")
        self.penalty._apply_in_metric_(weights, step, scales, self.last_strength)
        torch.clear_autocast_cache()


def renew_metric_(groups: list[MetricGroup]) -> None:
    for group in (group for group in groups if group.penalty is not None):
        for x in group.buffers("variance"):
            if dims := group.penalty._dims_of_one_step(x):  # type: ignore[union-attr]
                mean = whole(x.sum(dims, keepdim=True)) / math.prod(x.shape[dim] for dim in dims)
                local(x).copy_(part_of(x, mean))
    variances, scales = (
        [x for group in groups for x in group.buffers(name)] for name in ("variance", "step_scale")
    )
    logs, count = summed(_logs, variances)
    typical = math.exp(logs / count) if count else 0.0
    for pack in packs_of(variances, scales):
        variance = pack.read(0).nan_to_num_(0, posinf=0)
        relative = variance / typical if typical else torch.ones_like(variance)
        pack.write_(1, relative.clamp_(min=_FLOOR).reciprocal_())
        pack.write_(0, variance.mul_(_MEMORY))


def _logs(variance: Tensor) -> list[Tensor]:
    is_usable = (variance > 0) & variance.isfinite()
    return [variance.log().where(is_usable, 0), is_usable.to(variance.dtype)]
