"""The engine as `sparsify` runs it: rank now and then, and hold the mask in between.

The optimizer moves the model's weights as it always does, and the engine adds that move to the
dense ones. A ranking gives each weight a threshold, or -1 if it is pruned. The model gets the
survivors, shrunk by their thresholds as under `Sparsity(softness=...)`.
"""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._tensors import (
    Step,
    has_values,
    is_sharded,
    local,
    summed_over_shards,
    whole,
    widened,
    write_whole_,
)
from ..prox._constraints import NM, Sparsity
from ..prox._ranking import threshold_ratios, zeros_at_target
from ._buffers import State, buffer, without_ours
from ._group import ProxGroup
from ._latent import flagged
from ._progress import Entries

# first_strength: the share of the target at which the ramp starts.
# pruned_move, pruned_decay: a pruned weight takes this share of its move, then loses this share.
# Adam moves a pruned weight as fast as any other, so without decay it would flip in and out.
_ADAPTIVE = {"first_strength": 0.4, "softness": 0.25, "pruned_move": 0.5, "pruned_decay": 0.05}
_PLAIN = {**_ADAPTIVE, "first_strength": 0.0, "pruned_decay": 0.0}
_LONGEST_PERIOD = 16
_SECOND_MOMENTS = ("exp_avg_sq", "square_avg")
_LEAST_SCALE = 1e-12
# A survivor at its threshold keeps this share, so that the count of zeros stays exact.
_LEAST_KEPT = 1e-3


def gradual_options(steps: int, *, is_sgd: bool) -> Entries:
    """They are stored with the run, so a checkpoint goes on as it began."""
    period = min(max(steps // 25, 1), _LONGEST_PERIOD)
    return {**(_PLAIN if is_sgd else _ADAPTIVE), "ranking_period": period}


def is_gradual(entries: Entries) -> bool:
    return "ranking_period" in entries


class GradualGroup(ProxGroup):
    ranks_by_size = False

    def __init__(self, entries: Entries, state: State, index: int, optimizer: Optimizer) -> None:
        super().__init__(entries, state, index)
        self._optimizer = optimizer

    @property
    def latent_buffers(self) -> list[str]:
        return ["latent", "threshold"]

    def check(self) -> None:
        if not isinstance(self["prox"], Sparsity | NM):
            raise TypeError(f"sparsify cannot change to {self['prox']!r}; call it again instead")
        super().check()

    def follow_model(self) -> None:
        super().follow_model()
        params = self.trainable
        if not self.steps_taken and params and all(map(has_values, params)):
            # An already sparse model goes on from where it is.
            zeros = sum(int(whole((~_unpruned(p)).sum())) for p in params)
            goal = zeros_at_target(self["prox"], sum(p.numel() for p in params))
            start = min(zeros / max(goal, 1), 1.0)
            self._entries["first_strength"] = max(self["first_strength"], start)

    def restart(self, params: list[Tensor], chosen: Tensor) -> None:
        super().restart(params, chosen)
        for p, flag in flagged(params, chosen):
            threshold = local(buffer(self.state, p, "threshold"))
            fresh = local(_unpruned(p)).to(threshold.dtype).sub_(1)
            threshold.copy_(fresh if flag is True else fresh.where(flag.to(p.device), threshold))

    def project(self, params: list[Tensor], weights: list[Tensor], step: Step | None) -> None:
        thresholds = [buffer(self.state, p, "threshold") for p in params]
        parts = [tuple(map(local, part)) for part in zip(params, weights, thresholds, strict=True)]
        decay, move = self["pruned_decay"], self["pruned_move"]
        for p, dense, threshold in parts:
            # A pruned weight was 0 before the step, so the model now holds just its move.
            loss = (dense * decay).add_(p, alpha=(1 - decay) * (1 - move))
            dense.addcmul_(loss, threshold.clamp(max=0))
        position, length = self.ramp
        # Counted from the ramp's end, so that one ranking falls on it.
        if params and (length - position + 1) % self["ranking_period"] == 0:
            self._rank(params, weights, thresholds)
        for p, dense, threshold in parts:
            torch.mul(dense, _kept_share(dense, threshold, self["softness"]), out=p.detach())
            dense.sub_(p)
        torch.clear_autocast_cache()

    def hold_mask(self) -> None:
        for p in self.trainable:
            local(p).masked_fill_(local(buffer(self.state, p, "threshold")) < 0, 0)

    def _rank(self, params: list[Tensor], weights: list[Tensor], thresholds: list[Tensor]) -> None:
        sizes = [whole(dense).abs() for dense in weights]
        scores = _in_optimizers_metric(sizes, params, self._optimizer.state)
        strength = 1 - (1 - self["first_strength"]) * (1 - self.last_strength)
        frozen = [p for p in self.params if not p.requires_grad and has_values(p)]
        settled = sum(p.numel() for p in frozen), sum(int(whole((p == 0).sum())) for p in frozen)
        ratios = threshold_ratios(self["prox"], self.oriented(params, scores), strength, settled)
        for size, ratio in zip(self.oriented(params, sizes), ratios, strict=True):
            size.mul_(ratio).masked_fill_(ratio < 0, -1)
        for threshold, found in zip(thresholds, sizes, strict=True):
            write_whole_(threshold, found)


def _kept_share(dense: Tensor, threshold: Tensor, softness: float) -> Tensor:
    share = (threshold / dense).nan_to_num_(0).abs_().clamp_(max=1)
    # Squares and square roots cost far less than a general power.
    doublings = {0.5: 1, 0.25: 2}.get(softness, 0)
    if doublings:
        for _ in range(doublings):
            share.square_()
        share.neg_().add_(1)
        for _ in range(doublings):
            share.sqrt_()
    else:
        share.pow_(1 / softness).neg_().add_(1).pow_(softness)
    return share.clamp_(min=_LEAST_KEPT).mul_(threshold.clamp(max=0).add_(1))


def _unpruned(p: Tensor) -> Tensor:
    """A weight that is all zero has only been initialised so."""
    nonzero = p.detach() != 0
    is_blank = summed_over_shards(p, local(nonzero).sum()) == 0
    local(nonzero).logical_or_(is_blank)
    return nonzero


def _in_optimizers_metric(sizes: list[Tensor], params: list[Tensor], state: State) -> list[Tensor]:
    """Sizes alone, unless every weight that has had a gradient has a usable second moment."""
    owns = [without_ours(state.get(p) or {}) for p in params]
    moments = [_second_moment(own, p) for own, p in zip(owns, params, strict=True)]
    if any(own and moment is None for own, moment in zip(owns, moments, strict=True)):
        return sizes
    scales = [None if moment is None else _scale(moment) for moment in moments]
    if not (known := [scale for scale in scales if scale is not None]):
        return sizes
    # An unused layer ranks as an average one. Put first, its zeros would stand in for real ones.
    average = torch.stack([x.mean().to(known[0]) for x in known]).mean() if not all(owns) else 1
    return [
        size * (average if scale is None else scale)
        for size, scale in zip(sizes, scales, strict=True)
    ]


def _second_moment(own: Any, p: Tensor) -> Tensor | None:
    """The optimizer's mean squared gradient, if it keeps one for each weight, unquantized."""
    for name in _SECOND_MOMENTS:
        found: Any = own.get(name)
        if (type(found) is Tensor or is_sharded(found)) and found.shape == p.shape:
            return found
    return None


def _scale(moment: Tensor) -> Tensor:
    """Adam's metric. For a matrix, the product of row and column means, which is less noisy."""
    moment = widened(whole(moment))
    if moment.ndim == 2:
        columns = moment.mean(dim=0, keepdim=True)
        relative = columns / columns.mean().clamp(min=torch.finfo(moment.dtype).tiny)
        return (moment.mean(dim=1, keepdim=True).sqrt() * relative.sqrt()).add_(_LEAST_SCALE)
    return moment.sqrt().add_(_LEAST_SCALE)
