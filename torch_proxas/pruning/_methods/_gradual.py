"""Gradual pruning to a share of zeros or to N:M: rank now and then, and hold the mask between.

The optimizer moves the model's weights as it always does, and this method adds that move to the
dense ones. A ranking gives each weight a threshold, or -1 if it is pruned. The model gets the
survivors, shrunk by their thresholds as under `Sparsity(softness=...)`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core._checks import Entries
from ..._core._compiled import compiled, trial_tensors
from ..._core._packs import nonzero_counts, packs_of, spread
from ..._core._tensors import (
    Step,
    has_values,
    is_wide,
    locals_of,
    sent,
    whole,
    widened,
    write_whole_,
)
from ...optim._engine._buffers import Stored, buffer
from ...optim._engine._group import ProxGroup
from ...optim._engine._latent import candidates
from ...prox._base import Prox
from ...prox._constraints import NM, Sparsity
from ...prox._operand import Operand
from ...prox._select._ranking import ranks_on_shards, set_thresholds_, zeros_at_target
from .._scores._moments import second_moments, write_scores_
from .._scores._own import own_scores, positive_keys
from ._base import TrainingMethod

# first_strength: the share of the target at which the ramp starts.
# pruned_move, pruned_decay: a pruned weight takes this share of its move, then loses this share.
# Adam moves a pruned weight as fast as any other, so without decay it would flip in and out.
_ADAPTIVE = {"first_strength": 0.4, "softness": 0.25, "pruned_move": 0.5, "pruned_decay": 0.05}
_PLAIN = {**_ADAPTIVE, "first_strength": 0.0, "pruned_decay": 0.0}
_LONGEST_PERIOD = 16
# A survivor at its threshold keeps this share, so that the count of zeros stays exact.
_LEAST_KEPT = 1e-3
# A threshold that is this near its weight's size comes from a tie, up to rounding.
_TIE = 1 - 1e-6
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

    def compiles(self, prox: Prox, params: list[Tensor], options: Entries) -> bool:
        for x in trial_tensors(params):
            buffers = ([torch.zeros_like(widened(x))] for _ in range(2))
            _shrink_fused_([[x], *buffers], options["softness"], 0, 0, 0)
        return True

    def check(self, group: ProxGroup) -> None:
        if not self.accepts(group["prox"]):
            raise TypeError(f"sparsify cannot change to {group['prox']!r}; call it again instead")
        group.check_penalty()

    def stored(self, group: ProxGroup) -> list[Stored]:
        return [(p, "threshold", buffer(group.state, p, "threshold")) for p in group.trainable]

    def before_step(self, group: ProxGroup, overwritten: Tensor | None) -> None:
        super().before_step(group, overwritten)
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

    def observe_gradients(self, group: ProxGroup) -> None:
        position, length = group.progress.ramp
        if self.importance and _is_ranking(group, position + group["ramp_is_automatic"], length):
            self.rehearse_scores(lambda: self._check_scores(group))

    def project(self, group: ProxGroup, weights: Operand, step: Step | None) -> None:
        if not _is_ranking(group, *group.progress.ramp):
            _shrink_(group, adds_move=True)
            return
        for pack in packs_of(*_columns(group)):
            model, threshold, latent = map(pack.read, range(3))
            _add_move_(model, threshold, latent, group["pruned_move"], group["pruned_decay"])
            pack.write_(_LATENT, latent)
        try:
            self._rank_(group)
        finally:
            _shrink_(group, adds_move=False)

    def hold_mask(self, group: ProxGroup) -> None:
        for pack in packs_of(group.trainable, group.buffers("threshold")):
            pack.write_(_MODEL, _masked_(pack.read(_MODEL), pack.read(_THRESHOLD)))

    def _check_scores(self, group: ProxGroup) -> None:
        for name, p in _named(group):
            own_scores(self.importance, name, p + buffer(group.state, p, "latent"))

    def _rank_(self, group: ProxGroup) -> None:
        _, thresholds, dense = _columns(group)
        if self.importance is None:
            moments = second_moments(_named(group), self.optimizer.state)
            _set_thresholds_(group, thresholds, dense, moments, write_scores_)
            return
        pairs = zip(_named(group), dense, strict=True)
        with self.with_gradients():
            scores = [own_scores(self.importance, name, x) for (name, _), x in pairs]
        keys, keep_ratios = positive_keys(scores)
        _set_thresholds_(group, thresholds, dense, keys, _write_keys_)
        for pack in packs_of(thresholds, dense):
            # A survivor shrinks by how near its score is to the highest pruned one. That means
            # nothing if scores can be negative, and would all but zero a survivor that ties.
            threshold, size = pack.read(0), pack.read(1).abs()
            is_whole = threshold >= (size * _TIE if keep_ratios else 0)
            pack.write_(0, threshold.masked_fill_(is_whole, 0))


def _set_thresholds_(
    group: ProxGroup,
    thresholds: list[Tensor],
    dense: list[Tensor],
    evidence: list[Any],
    write_scores_: Callable[..., None],
) -> None:
    """The thresholds' own memory holds the scores, which are made from `evidence`."""
    weights = group.operand(group.trainable, dense)
    if not ranks_on_shards(group["prox"], weights):
        dense = list(map(whole, dense))
        found = list(map(torch.empty_like, dense))
        _set_thresholds_(group, found, dense, list(map(whole, evidence)), write_scores_)
        for threshold, values in zip(thresholds, found, strict=True):
            write_whole_(threshold, values)
        return
    strength = 1 - (1 - group["first_strength"]) * (1 - group.progress.last_strength)
    frozen = [p for p in group.params if not p.requires_grad]
    try:
        write_scores_(thresholds, dense, evidence)
        set_thresholds_(group["prox"], thresholds, weights, strength, frozen)
    except BaseException:
        # Scores must not pass for thresholds. The model is then dense until the next ranking.
        torch._foreach_zero_(locals_of(thresholds))
        raise


def _write_keys_(scores: list[Tensor], dense: list[Tensor], keys: list[Tensor]) -> None:
    for target, values in zip(scores, keys, strict=True):
        write_whole_(target, values)


def _columns(group: ProxGroup) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    return group.trainable, group.buffers("threshold"), group.buffers("latent")


def _named(group: ProxGroup) -> list[tuple[str, Tensor]]:
    pairs = zip(group["param_names"], group.params, strict=True)
    return [(name, p) for name, p in pairs if p.requires_grad]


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


def _add_move_(model: Tensor, threshold: Tensor, latent: Tensor, move: float, decay: float) -> None:
    """Turn the latent part into the dense weights after this step's move."""
    minus_pruned = threshold.clamp(max=0)
    # A pruned weight was 0 before the step, so the model now holds just its move.
    latent.add_(model).addcmul_(model, minus_pruned, value=1 - move)
    if decay:
        latent.addcmul_(latent, minus_pruned, value=decay)


def _shrink_(group: ProxGroup, *, adds_move: bool) -> None:
    """Give the model the survivors, and keep the rest as the latent part.

    Without `adds_move`, the latent buffers already hold the dense weights.
    """
    move, decay = (group["pruned_move"], group["pruned_decay"]) if adds_move else (0, 0)
    if group["fused"]:
        _shrink_fused_(_columns(group), group["softness"], adds_move, move, decay)
        return
    for pack in packs_of(*_columns(group)):
        model, threshold, dense = map(pack.read, range(3))
        if adds_move:
            _add_move_(model, threshold, dense, move, decay)
        torch.mul(dense, _kept_share(dense, threshold, group["softness"]), out=model)
        pack.write_(_MODEL, model)
        is_rounded = not is_wide(pack.columns[_MODEL][0])
        pack.write_(_LATENT, dense.sub_(pack.read(_MODEL) if is_rounded else model))


def _shrink_fused_(columns: Sequence[list[Tensor]], softness: float, *settings: float) -> None:
    @functools.cache
    def settings_for(device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        return [sent(value, device, dtype) for value in settings]

    for pack in packs_of(*columns, cached=False):
        model, threshold, latent = pack.joined(_MODEL), pack.read(_THRESHOLD), pack.read(_LATENT)
        _kernel(softness)(model, threshold, latent, *settings_for(latent.device, latent.dtype))
        pack.write_(_MODEL, model)
        pack.write_(_LATENT, latent)


@functools.cache
def _kernel(softness: float) -> Callable[..., None]:
    """`_add_move_` and `_kept_share` in one pass."""

    def kernel(model: Tensor, threshold: Tensor, latent: Tensor, *settings: Tensor) -> None:
        (kept_move, pruned_move, decay), is_pruned = settings, threshold < 0
        dense = latent + model * torch.where(is_pruned, pruned_move, kept_move)
        dense = torch.where(is_pruned, dense * (1 - decay), dense)
        nearness = torch.where(dense == 0, 0, threshold / dense).abs().clamp(max=1)
        if softness == 0.25:
            share = (1 - nearness.square().square()).sqrt().sqrt()
        else:
            share = (1 - nearness ** (1 / softness)) ** softness
        kept = torch.where(is_pruned, 0, dense * share.clamp(min=_LEAST_KEPT)).to(model.dtype)
        latent.copy_(dense - kept)
        model.copy_(kept)

    # The latent part must take up what a 16-bit weight loses to rounding.
    return compiled(kernel, emulate_precision_casts=True)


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
