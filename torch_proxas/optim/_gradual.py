"""The engine as `sparsify` runs it: rank now and then, and hold the mask in between.

The optimizer moves the model's weights as it always does, and the engine adds that move to the
dense ones. A ranking gives each weight a threshold, or -1 if it is pruned. The model gets the
survivors, shrunk by their thresholds as under `Sparsity(softness=...)`.
"""

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._packs import Pack, nonzero_counts, packs_of, spread
from .._tensors import Step, has_values, is_wide, locals_of, whole, write_whole_
from ..prox._constraints import NM, Sparsity
from ..prox._operand import Operand
from ..prox._ranking import ranks_on_shards, set_thresholds_, zeros_at_target
from ._buffers import State, buffer
from ._group import ProxGroup
from ._importance import second_moments, write_scores_
from ._latent import candidates
from ._progress import Entries

# first_strength: the share of the target at which the ramp starts.
# pruned_move, pruned_decay: a pruned weight takes this share of its move, then loses this share.
# Adam moves a pruned weight as fast as any other, so without decay it would flip in and out.
_ADAPTIVE = {"first_strength": 0.4, "softness": 0.25, "pruned_move": 0.5, "pruned_decay": 0.05}
_PLAIN = {**_ADAPTIVE, "first_strength": 0.0, "pruned_decay": 0.0}
_LONGEST_PERIOD = 16
# A survivor at its threshold keeps this share, so that the count of zeros stays exact.
_LEAST_KEPT = 1e-3
# The columns of this engine's packs.
_MODEL, _THRESHOLD, _LATENT = range(3)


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
            counts = zip(params, nonzero_counts(params).tolist(), strict=True)
            zeros = sum(p.numel() - count for p, count in counts if count)
            goal = zeros_at_target(self["prox"], sum(p.numel() for p in params))
            start = min(zeros / max(goal, 1), 1.0)
            self._entries["first_strength"] = max(self["first_strength"], start)

    def restart(self, params: list[Tensor], chosen: Tensor) -> None:
        super().restart(params, chosen)
        if not (positions := candidates(chosen)):
            return
        params = [params[i] for i in positions]
        # A weight that is all zero has only been initialised so.
        is_used = nonzero_counts(params) > 0
        for pack in packs_of(params, self._buffers(params, "threshold"), layout="stacked"):
            model, old = pack.read(_MODEL), pack.read(_THRESHOLD)
            is_pruned = (model == 0).logical_and_(spread(is_used, pack.owners, model))
            is_chosen = spread(chosen, [positions[i] for i in pack.owners], model)
            old.masked_fill_(is_chosen, 0).masked_fill_(is_pruned.logical_and_(is_chosen), -1)
            pack.write_(_THRESHOLD, old)

    def open(self, params: list[Tensor]) -> Operand:
        return self.operand(params, params)

    def project(self, weights: Operand, step: Step | None) -> None:
        params, (position, length) = weights.targets, self.ramp
        lists = params, self._buffers(params, "threshold"), self._buffers(params, "latent")
        # Counted from the ramp's end, so that one ranking falls on it.
        if params and (length - position + 1) % self["ranking_period"] == 0:
            self._rank_and_shrink_(*lists)
        else:
            for pack in packs_of(*lists):
                model, threshold, latent = map(pack.read, range(3))
                self._shrink_(pack, model, threshold, self._dense_(model, threshold, latent))
        torch.clear_autocast_cache()

    def hold_mask(self) -> None:
        params = self.trainable
        for pack in packs_of(params, self._buffers(params, "threshold")):
            pack.write_(_MODEL, _masked_(pack.read(_MODEL), pack.read(_THRESHOLD)))

    def _buffers(self, params: list[Tensor], name: str) -> list[Tensor]:
        return [buffer(self.state, p, name) for p in params]

    def _dense_(self, model: Tensor, threshold: Tensor, latent: Tensor) -> Tensor:
        """Turn the latent part into the dense weights after this step's move."""
        decay, minus_pruned = self["pruned_decay"], threshold.clamp(max=0)
        # A pruned weight was 0 before the step, so the model now holds just its move.
        latent.add_(model).addcmul_(model, minus_pruned, value=1 - self["pruned_move"])
        return latent.addcmul_(latent, minus_pruned, value=decay) if decay else latent

    def _shrink_(self, pack: Pack, model: Tensor, threshold: Tensor, dense: Tensor) -> None:
        """Give the model the survivors, and keep the rest as the latent part."""
        torch.mul(dense, _kept_share(dense, threshold, self["softness"]), out=model)
        pack.write_(_MODEL, model)
        is_rounded = not is_wide(pack.columns[_MODEL][0])
        pack.write_(_LATENT, dense.sub_(pack.read(_MODEL) if is_rounded else model))

    def _rank_and_shrink_(
        self, params: list[Tensor], thresholds: list[Tensor], dense: list[Tensor]
    ) -> None:
        for pack in packs_of(params, thresholds, dense):
            pack.write_(_LATENT, self._dense_(*map(pack.read, range(3))))
        try:
            self._rank_(params, thresholds, dense, second_moments(params, self._optimizer.state))
        except BaseException:
            # They hold scores meanwhile. The model is then dense until the next ranking.
            torch._foreach_zero_(locals_of(thresholds))
            raise
        finally:
            for pack in packs_of(params, thresholds, dense):
                self._shrink_(pack, *map(pack.read, range(3)))

    def _rank_(
        self,
        params: list[Tensor],
        thresholds: list[Tensor],
        dense: list[Tensor],
        moments: list[Tensor | None],
    ) -> None:
        weights = self.operand(params, dense)
        if ranks_on_shards(self["prox"], weights):
            write_scores_(thresholds, dense, moments)
            strength = 1 - (1 - self["first_strength"]) * (1 - self.last_strength)
            frozen = [p for p in self.params if not p.requires_grad]
            set_thresholds_(self["prox"], thresholds, weights, strength, frozen)
            return
        dense = list(map(whole, dense))
        found = list(map(torch.empty_like, dense))
        self._rank_(params, found, dense, list(map(whole, moments)))
        for threshold, values in zip(thresholds, found, strict=True):
            write_whole_(threshold, values)


def _kept_share(dense: Tensor, threshold: Tensor, softness: float) -> Tensor:
    share = (threshold / dense).nan_to_num_(0)
    if softness == 0.25:
        # Far cheaper than general powers.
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
