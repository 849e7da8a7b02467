"""`lr="auto"`: the step from the curvature that each step measures, and a guard on the objective.

A recursive step has one batch's gradients at two points. With Δx the move between them and Δg
their difference, ⟨Δg, Δx⟩ / ‖Δg‖² is the longest step that this batch would bear. Its losses at
the two points also tell how the objective has changed since the anchor.
"""

import math
import warnings

import torch
from torch import Tensor

from ..._core._tensors import copy_all_, working_dtype
from .._engine._closure import Evaluations
from .._engine._group import ProxGroup
from ._leap import Anchor, choose_leap, extend_
from ._metric import measure_, renew_metric_
from ._objective import penalty_at
from ._record import Record
from ._sums import summed

# The share of the longest step that is taken, the memory of its running means, its fastest growth.
_SHARE, _SMOOTHING, _GROWTH = 0.3, 0.9, 2.0
# Kinks, as of ReLU, and rounding turn Δg away from Δx, and the more so the shorter the step.
# Without a least cosine between the two, the step would shrink to nothing.
_LEAST_COSINE = 0.4
# The first step is as long as would gain the first share of the loss, if the loss were linear. A
# step that moves no weight may grow until it would gain the second.
_FIRST_GAIN, _MOST_GAIN = 1e-3, 10.0
_BLIND_STEPS, _BLIND_GROWTH = 7, 4.0
# A new metric halves the step, except in inner loops that are too short for it to grow again.
_SHORT_LOOP, _LOOPS_TO_WARN = 3, 3
# Factors on the step: after a return to the anchor, after a good loop, and after a rebound.
_RETREAT, _RECOVERY, _BRAKING = 1 / 3, 1.5, 1 / 4
# Between anchors the objective is only estimated, so a rise must exceed this share of it.
_NOISE = 0.01
# The share of the progress so far that a leap may risk, and the bad batches in a row that undo it.
_RISK, _BAD_BATCHES = 0.02, 3
_ROUNDING_ULPS, _SMALL_EDIT = 8, 0.01


class Tuner:
    """A view of an optimizer's groups, for one anchor or step. Its record changes on `save`."""

    def __init__(self, groups: list[ProxGroup], *, afresh: bool = False) -> None:
        self._groups = groups
        self._params = [p for group in groups for p in group.trainable]
        now = self.record = Record() if afresh else Record.of(groups[0].entries)
        size, total = self._fingerprint()
        if max(abs(size - now.size), abs(total - now.total)) > _SMALL_EDIT * now.size:
            # Weights that something else wrote are no failure of ours, and must not be undone.
            now.start = now.loss = now.objective = math.inf

    def save(self) -> None:
        self.record.size, self.record.total = self._fingerprint()
        self._groups[0].entries.update(self.record.as_entries())

    def accepted_loss(self, loss: float, *, is_exact: bool) -> float | None:
        """The loss at a new anchor, or None if its objective is worse than the last one's."""
        now = self.record
        if math.isinf(now.loss):
            if not math.isfinite(loss):
                raise RuntimeError(f"the loss at the anchor is {loss}; check the data and weights")
            return loss
        if not math.isfinite(loss):
            return None
        # Two samples' losses differ by chance, and those of one batch at two points hardly do.
        loss = loss if is_exact else now.loss + now.drift
        before = now.loss + self._penalty(self._buffers("anchor_point"))
        rounding = _ROUNDING_ULPS * torch.finfo(working_dtype(self._params[0].dtype)).eps
        return (
            loss if loss + self._penalty(self._params) <= before + rounding * abs(before) else None
        )

    def begin_loop_(self, loss: float, *, is_exact: bool) -> None:
        """At an accepted anchor; `is_exact` if it and the last one both have the full gradient.

        A leap waits in `previous` and `estimate` for the first step.
        """
        now = self.record
        old = Anchor(self._buffers("anchor_point"), self._buffers("anchor_gradient"))
        new, spare = Anchor(self._params, self._buffers("estimate")), self._buffers("previous")
        objective, length, change = loss + self._penalty(self._params), 0.0, 0.0
        if now.steps == 1 and is_exact:
            # A loop of one step has measured nothing, but its two anchors can.
            self._adapt_(old.gradient, new.gradient, "anchor_point", abs(loss) or 1.0)
        elif now.steps == 1 and not now.change and now.loops == _LOOPS_TO_WARN:
            warnings.warn(
                'with sampled anchors, lr="auto" cannot find a step in inner loops of one step; '
                "take two or more steps between anchors",
                stacklevel=2,
            )
        if is_exact and math.isfinite(now.objective):
            risk = _RISK * (now.start - objective)
            length, change = choose_leap(old, new, self._penalty, spare, risk)
        if length:
            extend_(spare, new.point, old.point, length)
            # The two gradients trade places, so that no third copy is needed.
            extend_(old.gradient, new.gradient, old.gradient, length)
            for own in (self._groups[0].state[p] for p in self._params):
                own["estimate"], own["anchor_gradient"] = own["anchor_gradient"], own["estimate"]
        else:
            copy_all_(spare, new.point)
            copy_all_(old.gradient, new.gradient)
        copy_all_(old.point, new.point)
        now.start = objective if math.isinf(now.start) else now.start
        now.caution, now.returns = min(now.caution * _RECOVERY, 1.0), 0
        if now.warm_up:
            now.loops += 1
            self._renew(is_wary=now.steps > _SHORT_LOOP)
        self._start_from(loss, objective, drift=change)
        now.highest_before, now.highest = now.highest, -math.inf
        now.bad_batches_to_undo = _BAD_BATCHES if length else 0

    def go_back_(self) -> bool:
        """Return to the last anchor. True if it is due to be measured again: with dropout, say,
        its loss may have been low by luck."""
        now = self.record
        copy_all_(self._params, self._buffers("anchor_point"))
        copy_all_(self._buffers("previous"), self._params)
        copy_all_(self._buffers("estimate"), self._buffers("anchor_gradient"))
        now.caution, now.step = now.caution * _RETREAT, now.step * _RETREAT
        now.curvature = now.change = now.move = 0.0
        now.returns += 1
        self._start_from(now.loss, now.loss + self._penalty(self._params))
        return now.returns % 3 == 0

    def take_in_(self, batch: Evaluations, earlier_loss: float, loss: float) -> bool:
        """Find the next step from one batch. False if the run must return to its anchor."""
        if not batch.earlier:
            copy_all_(self._params, self._buffers("previous"))
        self.record.drift += loss - earlier_loss
        if not self._keeps_descending() or (batch.earlier and self._has_leapt_badly(loss)):
            return False
        self._adapt_(batch.earlier, batch.later, "previous", abs(loss) or 1.0)
        self.record.steps += 1
        self.record.highest = max(self.record.highest, loss)
        return True

    def _has_leapt_badly(self, loss: float) -> bool:
        """No batch was at both ends of a leap, so only a gross rise of the loss itself shows. With
        heavy tails most batches lie far from the mean, so it must also exceed the earlier ones."""
        now = self.record
        margin = max((now.start - now.objective) / 2, abs(now.loss))
        is_bad = loss > max(now.loss + margin, now.highest_before)
        is_last = is_bad and now.bad_batches_to_undo == 1
        now.bad_batches_to_undo = max(now.bad_batches_to_undo - 1, 0) if is_bad else 0
        return is_last

    def _keeps_descending(self) -> bool:
        now = self.record
        if math.isinf(now.objective):
            return math.isfinite(now.drift) or math.isinf(now.loss)
        estimate = now.loss + now.drift + penalty_at(self._groups, self._params, is_feasible=True)
        now.lowest, noise = min(now.lowest, estimate), _NOISE * abs(now.objective)
        if estimate > now.lowest + noise:
            # The recursion's errors now outweigh the gradient, and only an anchor clears them.
            now.brake, now.lowest = now.brake * _BRAKING, estimate
        return estimate <= now.objective + max((now.start - now.objective) / 2, noise)

    def _adapt_(self, earlier: list[Tensor], later: list[Tensor], origin: str, loss: float) -> None:
        """From the gradients at the weights, and at the point in the buffer `origin` if any."""
        now, start, sums = self.record, 0, []
        for group in self._groups:
            own = slice(start, start := start + len(group.trainable))
            sums.append(measure_(group, earlier[own], later[own], origin))
        curvature, change, move = map(sum, zip(*sums, strict=True))
        if earlier and 0 < change < math.inf:
            now.curvature = _SMOOTHING * now.curvature + abs(curvature)
            now.change = _SMOOTHING * now.change + change
            now.move = _SMOOTHING * now.move + move
            least = _LEAST_COSINE * math.sqrt(now.move / now.change)
            longest = max(now.curvature / now.change, least)
            now.step = min(_GROWTH * now.step, _SHARE * now.caution * longest)
        elif earlier and not now.returns and now.steps < _BLIND_STEPS:
            # Under L0, say, nothing moves until the step is long enough. That search stops early
            # in a loop, so that later steps can undo what it finds.
            limit = max(self._step_that_gains(_MOST_GAIN * now.caution, loss), now.step)
            now.step = min(_BLIND_GROWTH * now.step, limit)
        if not now.loops:
            now.warm_up += 1
            if now.warm_up & (now.warm_up - 1) == 0:
                self._renew(is_wary=True)
        now.step = now.step or self._step_that_gains(_FIRST_GAIN * now.caution, loss)

    def _renew(self, *, is_wary: bool) -> None:
        renew_metric_(self._groups, self.record.loops)
        # What was measured belongs to the old metric.
        self.record.curvature = self.record.change = self.record.move = 0.0
        self.record.step /= _GROWTH if is_wary else 1

    def _start_from(self, loss: float, objective: float, drift: float = 0.0) -> None:
        now = self.record
        now.loss, now.objective, now.drift = loss, objective, drift
        now.lowest, now.brake, now.steps, now.bad_batches_to_undo = math.inf, 1.0, 0, 0

    def _step_that_gains(self, share: float, loss: float) -> float:
        def terms(estimate: Tensor, x: Tensor, scale: Tensor) -> list[Tensor]:
            return [estimate.square().mul_(scale), x.square().div_(scale)]

        lists = self._buffers("estimate"), self._params, self._buffers("step_scale")
        slope, size, _ = summed(terms, *lists)
        # With no slope, only a penalty can move the weights.
        return share * (loss / slope if slope > 0 else size / loss)

    def _penalty(self, point: list[Tensor]) -> float:
        return penalty_at(self._groups, point)

    def _fingerprint(self) -> list[float]:
        return summed(lambda x: [x.abs(), x], self._params)[:2]

    def _buffers(self, name: str) -> list[Tensor]:
        return [x for group in self._groups for x in group.buffers(name)]
