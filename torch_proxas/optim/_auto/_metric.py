"""A step size for each weight, from the noise of its gradient: its largest recent square.

That grows with the square of a feature's scale, as the curvature does. So steps in inverse
proportion to it suit any scale, and the prox is taken with the same steps. A mean square would
be small for a rare feature too, whose weight would then overshoot when the feature does occur.

A bias before BatchNorm has a tiny gradient too, but one of pure rounding error. It shows in the
*agreement* of one batch's gradients at two nearby points, which is near 1 only for a real one.
"""

import math

import torch
from torch import Tensor

from ..._core._packs import packs_of
from ..._core._tensors import Step, local, part_of, whole
from ...prox._operand import Operand
from .._engine._group import ProxGroup
from .._engine._method import Method
from ._sums import summed

# No step exceeds the typical one by more than this, as a rare feature may not have shown yet.
# After so many inner loops it has, and then a step may grow by this factor in each.
_CEILING, _LOOPS_AT_CEILING, _RISE, _HIGHEST = 1 / 0.3, 8, 10.0, 1e20
# What is left of the noise and of the agreement, once a new metric has been made from them.
_MEMORY, _AGREEMENT_MEMORY = 0.5, 0.9


class MetricProx(Method):
    """Takes the prox with each weight's own step."""

    def check(self, group: ProxGroup) -> None:
        plain = {"momentum": 0, "latent": False, "pruned_grad_scale": 1, "fused": False}
        for name in (name for name, value in plain.items() if group[name] != value):
            raise ValueError(
                f'lr="auto" finds steps for the plain method; drop {name}={group[name]!r}, '
                "or give lr a number. A cyclic scheduler needs cycle_momentum=False"
            )
        if group.penalty is not None and not group.penalty._has_value:
            raise ValueError(
                'lr="auto" watches the objective, so it needs the value of the penalty; make '
                "your prox a Penalty subclass that defines value(x), or give lr a number"
            )
        super().check(group)

    def project(self, group: ProxGroup, weights: Operand, step: Step | None) -> None:
        if group.penalty is None or step is None or not weights.targets:
            super().project(group, weights, step)
            return
        scales, strength = group.buffers("step_scale"), group.progress.last_strength
        group.penalty._apply_in_metric_(weights, step, scales, strength)


def measure_(
    group: ProxGroup, earlier: list[Tensor], later: list[Tensor], origin: str
) -> list[float]:
    """⟨Δg, Δx⟩, ‖Δg‖² and ‖Δx‖² of one batch, in the metric. The batch also joins the noise."""

    def terms(*tensors: Tensor) -> list[Tensor]:
        x, previous, scale, before, after = tensors
        move = x - previous
        difference = (after - before).add_(move, alpha=group["weight_decay"])
        return [move * difference, difference.square_().mul_(scale), move.square_().div_(scale)]

    is_pair, earlier = bool(earlier), earlier or later
    lists = group.buffers("noise"), group.buffers("agreement"), group.buffers("estimate")
    for pack in packs_of(*lists, earlier, later):
        noise, agreement, estimate, before, after = map(pack.read, range(5))
        # The second term serves when batches are so large that they have no noise.
        error, difference = before - estimate, after - before
        square = error.square_().addcmul_(difference, difference)
        pack.write_(0, noise.clamp_(min=square))
        if is_pair:
            apart = difference.div_(torch.hypot(before, after)).square_()
            pack.write_(1, agreement.add_(apart.neg_().add_(0.5).nan_to_num_(0)))
    points = group.trainable, group.buffers(origin)
    return summed(terms, *points, group.buffers("step_scale"), earlier, later)


def renew_metric_(groups: list[ProxGroup], loops: int) -> None:
    for group in (group for group in groups if group.penalty is not None):
        for x in group.buffers("noise"):
            if dims := group.penalty._dims_of_one_step(x):  # type: ignore[union-attr]
                mean = whole(x.sum(dims, keepdim=True)) / math.prod(x.shape[dim] for dim in dims)
                local(x).copy_(part_of(x, mean))
    noises, agreements, scales = (
        [x for group in groups for x in group.buffers(name)]
        for name in ("noise", "agreement", "step_scale")
    )
    logs, count, _ = summed(_logs, noises, agreements)
    if not count:
        # If no gradient looks real, the mean is taken over all of them.
        logs, count, _ = summed(_logs, noises, noises)
    typical = math.exp(logs / count) if count else 0.0
    for pack in packs_of(noises, agreements, scales):
        noise, agreement = pack.read(0).nan_to_num_(0, posinf=0), pack.read(1)
        scale = noise.reciprocal().mul_(typical) if typical else torch.ones_like(noise)
        if loops > _LOOPS_AT_CEILING:
            highest = pack.read(2) * torch.where(agreement > 0, _RISE, 1 / _RISE)
            pack.write_(2, scale.clamp_(max=highest.clamp_(_CEILING, _HIGHEST)))
        else:
            pack.write_(2, scale.clamp_(max=_CEILING))
        pack.write_(0, noise.mul_(_MEMORY))
        pack.write_(1, agreement.mul_(_AGREEMENT_MEMORY))


def _logs(noise: Tensor, agreement: Tensor) -> list[Tensor]:
    """Terms of the geometric mean, which leaves out what is clearly rounding error."""
    is_usable = (noise > 0) & noise.isfinite() & (agreement > -2)
    return [noise.log().where(is_usable, 0), is_usable.to(noise.dtype)]
