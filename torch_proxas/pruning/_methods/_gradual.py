"""Gradual pruning to a share of zeros or to N:M: rank now and then, and hold the mask between.

The optimizer moves the model's weights as it always does, and this method adds that move to the
dense ones. A ranking gives each weight a threshold, or -1 if it is pruned. The model gets the
survivors, shrunk by their thresholds as under `Sparsity(softness=...)`.
"""

from typing import Any

import torch
from torch import Tensor

from ..._core._checks import Entries
from ..._core._packs import Pack, nonzero_counts, packs_of, spread
from ..._core._tensors import Step, has_values, is_wide, locals_of, whole, write_whole_
from ...optim._engine._buffers import Stored, buffer
from ...optim._engine._group import ProxGroup
from ...optim._engine._latent import candidates
from ...prox._base import Prox
from ...prox._constraints import NM, Sparsity
from ...prox._operand import Operand
from ...prox._select._ranking import ranks_on_shards, set_thresholds_, zeros_at_target
from .._scores._moments import second_moments, write_scores_
from ._base import TrainingMethod

# first_strength: the share of the target at which the ramp starts.
# pruned_move, pruned_decay: a pruned weight takes this share of its move, then loses this share.
# Adam moves a pruned weight as fast as any other, so without decay it would flip in and out.
_ADAPTIVE = {"first_strength": 0.4, "softness": 0.25, "pruned_move": 0.5, "pruned_decay": 0.05}
_PLAIN = {**_ADAPTIVE, "first_strength": 0.0, "pruned_decay": 0.0}
_LONGEST_PERIOD = 16
# A survivor at its threshold keeps this share, so that the count of zeros stays exact.
_LEAST_KEPT = 1e-3
# The columns of this method's packs.
_MODEL, _THRESHOLD, _LATENT = range(3)


class Gradual(TrainingMethod):
    holds_mask = True

    @staticmethod
    def accepts(prox: Prox) -> bool:
        return isinstance(prox, Sparsity | NM)

    def options(self, prox: Prox, steps: int) -> Entries:
        options = {"latent": True, **(_PLAIN if self.is_under_sgd else _ADAPTIVE)}
        options["softness"] = getattr(prox, "softness", 0) or options["softness"]
        return {**options, "ranking_period": min(max(steps // 25, 1), _LONGEST_PERIOD)}

    def check(self, group: ProxGroup) -> None:
        if not self.accepts(group["prox"]):
            raise TypeError(f"sparsify cannot change to {group['prox']!r}; call it again instead")
        group.check_penalty()

    def stored(self, group: ProxGroup) -> list[Stored]:
        return [(p, "threshold", buffer(group.state, p, "threshold")) for p in group.trainable]

    def before_step(self, group: ProxGroup, overwritten: Tensor | None) -> None:
        if overwritten is None:
            return
        _take_mask_from_model_(group, overwritten)
        params = group.trainable
        if not group.progress.steps_taken and all(map(has_values, params)):
            # An already sparse model goes on from where it is.
            counts = zip(params, nonzero_counts(params).tolist(), strict=True)
            zeros = sum(p.numel() - count for p, count in counts if count)
            goal = zeros_at_target(group["prox"], sum(p.numel() for p in params))
            start = min(zeros / max(goal, 1), 1.0)
            group.entries["first_strength"] = max(group["first_strength"], start)

    def project(self, group: ProxGroup, weights: Operand, step: Step | None) -> None:
        lists = weights.targets, group.buffers("threshold"), group.buffers("latent")
        if not _is_ranking(group, *group.progress.ramp):
            for pack in packs_of(*lists):
                model, threshold, latent = map(pack.read, range(3))
                _shrink_(group, pack, model, threshold, _add_move_(group, model, threshold, latent))
            return
        for pack in packs_of(*lists):
            pack.write_(_LATENT, _add_move_(group, *map(pack.read, range(3))))
        try:
            self._rank_(group, *lists[1:], second_moments(lists[0], self.optimizer.state))
        except BaseException:
            # The thresholds hold scores meanwhile. The model is then dense until the next ranking.
            torch._foreach_zero_(locals_of(lists[1]))
            raise
        finally:
            for pack in packs_of(*lists):
                _shrink_(group, pack, *map(pack.read, range(3)))

    def hold_mask(self, group: ProxGroup) -> None:
        for pack in packs_of(group.trainable, group.buffers("threshold")):
            pack.write_(_MODEL, _masked_(pack.read(_MODEL), pack.read(_THRESHOLD)))

    def _rank_(
        self, group: ProxGroup, thresholds: list[Tensor], dense: list[Tensor], moments: list[Any]
    ) -> None:
        weights = group.operand(group.trainable, dense)
        if ranks_on_shards(group["prox"], weights):
            write_scores_(thresholds, dense, moments)
            strength = 1 - (1 - group["first_strength"]) * (1 - group.progress.last_strength)
            frozen = [p for p in group.params if not p.requires_grad]
            set_thresholds_(group["prox"], thresholds, weights, strength, frozen)
            return
        dense = list(map(whole, dense))
        found = list(map(torch.empty_like, dense))
        self._rank_(group, found, dense, list(map(whole, moments)))
        for threshold, values in zip(thresholds, found, strict=True):
            write_whole_(threshold, values)


def _is_ranking(group: ProxGroup, position: int, length: int) -> bool:
    """Rankings are counted from the ramp's end, so that one of them falls on it."""
    return bool(group.trainable) and (length - position + 1) % group["ranking_period"] == 0


def _take_mask_from_model_(group: ProxGroup, overwritten: Tensor) -> None:
    """In a parameter that something else wrote to, the zeros are now the pruned weights."""
    if not (positions := candidates(overwritten)):
        return
    params, thresholds = (
        [tensors[i] for i in positions] for tensors in (group.trainable, group.buffers("threshold"))
    )
    # A weight that is all zero has only been initialised so.
    is_used = nonzero_counts(params) > 0
    for pack in packs_of(params, thresholds, layout="stacked"):
        model, old = pack.read(_MODEL), pack.read(_THRESHOLD)
        is_pruned = (model == 0).logical_and_(spread(is_used, pack.owners, model))
        is_chosen = spread(overwritten, [positions[i] for i in pack.owners], model)
        old.masked_fill_(is_chosen, 0).masked_fill_(is_pruned.logical_and_(is_chosen), -1)
        pack.write_(_THRESHOLD, old)


def _add_move_(group: ProxGroup, model: Tensor, threshold: Tensor, latent: Tensor) -> Tensor:
    """Turn the latent part into the dense weights after this step's move."""
    decay, minus_pruned = group["pruned_decay"], threshold.clamp(max=0)
    # A pruned weight was 0 before the step, so the model now holds just its move.
    latent.add_(model).addcmul_(model, minus_pruned, value=1 - group["pruned_move"])
    return latent.addcmul_(latent, minus_pruned, value=decay) if decay else latent


def _shrink_(group: ProxGroup, pack: Pack, model: Tensor, threshold: Tensor, dense: Tensor) -> None:
    """Give the model the survivors, and keep the rest as the latent part."""
    torch.mul(dense, _kept_share(dense, threshold, group["softness"]), out=model)
    pack.write_(_MODEL, model)
    is_rounded = not is_wide(pack.columns[_MODEL][0])
    pack.write_(_LATENT, dense.sub_(pack.read(_MODEL) if is_rounded else model))


def _kept_share(dense: Tensor, threshold: Tensor, softness: float) -> Tensor:
    share = (threshold / dense).nan_to_num_(0)
    if softness == 0.25:
        # The default has a form that is far cheaper than general powers.
        share.mul_(share)
        torch.addcmul(share.new_ones(()), share, share, value=-1, out=share)
        share.clamp_(min=_LEAST_KEPT**4).rsqrt_().rsqrt_()
    else:
        share.abs_().clamp_(max=1).pow_(1 / softness).neg_().add_(1).pow_(softness)
        share.clamp_(min=_LEAST_KEPT)
    return _masked_(share, threshold)


def _masked_(x: Tensor, threshold: Tensor) -> Tensor:
    """Zero where the threshold is -1. ReLU's derivative does that in one vectorised pass."""
    return torch.ops.aten.threshold_backward.grad_input(x, threshold, -0.5, grad_input=x)
