"""`lr="auto"`: the step from the curvature that each step measures, and a guard on the objective.

A recursive step has one batch's gradients at two points. With Δx the move between them and Δg
their difference, ⟨Δg, Δx⟩ / ‖Δg‖² is the longest step that this batch would bear. Its losses at
the two points also tell how the objective has changed since the anchor.
"""

import math
import warnings
from dataclasses import asdict, dataclass, fields

import torch
from torch import Tensor

from .._tensors import copy_all_, working_dtype
from ._closure import Evaluations
from ._leap import Anchor, choose_leap, extend_
from ._metric import MetricGroup, renew_metric_
from ._objective import penalty_at
from ._progress import Entries
from ._sums import summed

BUFFERS = ("noise", "agreement", "step_scale", "anchor_point", "anchor_gradient")

# The share of the longest step that is taken, the memory of its running means, its fastest growth.
_SHARE, _SMOOTHING, _GROWTH = 0.3, 0.9, 2.0
# Kinks, as of ReLU, and rounding turn Δg away from Δx, and the more so the shorter the step.
# Without a least cosine between the two, the step would shrink to nothing.
_LEAST_COSINE = 0.4
# The first step promises this share of the loss. A step that moves nothing grows up to the other.
_FIRST_GAIN, _MOST_GAIN = 1e-3, 10.0
_BLIND_STEPS, _BLIND_GROWTH = 7, 4.0
# A new metric halves the step, unless loops are too short to win that back.
_SHORT_LOOP, _LOOPS_TO_WARN = 3, 3
# Factors on the step: after a return to the anchor, after a good loop, and after a rebound.
_RETREAT, _RECOVERY, _BRAKING = 1 / 3, 1.5, 1 / 4
# Between anchors the objective is only estimated, so a rise must exceed this share of it.
_NOISE = 0.01
# What a leap may stake, of the progress so far; and how many bad batches in a row undo it.
_RISK, _WITNESSES = 0.02, 3
_ROUNDING_ULPS, _SMALL_EDIT = 8, 0.01


@dataclass
class _Record:
    """Stored in the first parameter group, each field under `auto_` and its name."""

    step: float = 0.0
    # Running means of ⟨Δg, Δx⟩, ‖Δg‖² and ‖Δx‖².
    curvature: float = 0.0
    change: float = 0.0
    move: float = 0.0
    # What is left of the step after returns to an anchor, and how many came in a row.
    caution: float = 1.0
    returns: int = 0
    # The first objective; and the loss and objective at the anchor.
    start: float = math.inf
    loss: float = math.inf
    objective: float = math.inf
    # Since the anchor: the change of loss, the lowest objective, and what rebounds left of a step.
    drift: float = 0.0
    lowest: float = math.inf
    brake: float = 1.0
    # The steps since the anchor, of which all but the first have two gradients to compare.
    steps: int = 0
    # After a leap, and until a batch has vouched for it: the bad ones that it would take to undo.
    doubts: int = 0
    # The steps of the first inner loop, during which the metric is renewed, and the loops since.
    warm_up: int = 0
    loops: int = 0
    # Σ |x| and Σ x as we left them, which show whether something else wrote.
    size: float = -1.0
    total: float = 0.0


def fresh_entries() -> Entries:
    return {f"auto_{name}": value for name, value in asdict(_Record()).items()}


def is_tuned(entries: Entries) -> bool:
    return "auto_step" in entries


def found_step(entries: Entries) -> float:
    """0 before the first step, and under a numeric lr."""
    return entries["auto_step"] * entries["auto_brake"] if is_tuned(entries) else 0.0


class Tuner:
    """A view of an optimizer's groups, for one anchor or step. It counts once `save` is called."""

    def __init__(
        self, entries: Entries, groups: list[MetricGroup], *, afresh: bool = False
    ) -> None:
        self._entries, self._groups = entries, groups
        self._params = [p for group in groups for p in group.trainable]
        stored = [] if afresh else [entries[f"auto_{field.name}"] for field in fields(_Record)]
        now = self._now = _Record(*stored)
        size, total = self._fingerprint()
        if max(abs(size - now.size), abs(total - now.total)) > _SMALL_EDIT * now.size:
            # Weights that something else wrote are no failure of ours, and must not be undone.
            now.start = now.loss = now.objective = math.inf

    @property
    def step(self) -> float:
        return self._now.step * self._now.brake

    @property
    def anchor_loss(self) -> float:
        return self._now.loss

    def save(self) -> None:
        self._now.size, self._now.total = self._fingerprint()
        self._entries.update({f"auto_{name}": value for name, value in vars(self._now).items()})

    def accepted_loss(self, loss: float, *, is_exact: bool) -> float | None:
        """The loss at a new anchor, or None if its objective is worse than the last one's."""
        now = self._now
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
        now = self._now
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
        now.doubts = _WITNESSES if length else 0

    def go_back_(self) -> bool:
        """Return to the last anchor. True if it is due to be measured again: with dropout, say,
        its loss may have been low by luck."""
        now = self._now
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
        self._now.drift += loss - earlier_loss
        if not self._watch() or (batch.earlier and self._has_leapt_badly(loss)):
            return False
        self._adapt_(batch.earlier, batch.later, "previous", abs(loss) or 1.0)
        self._now.steps += 1
        return True

    def _has_leapt_badly(self, loss: float) -> bool:
        """No batch was at both ends of a leap, so only a gross rise of the loss itself shows."""
        now = self._now
        is_bad = loss > now.loss + max((now.start - now.objective) / 2, abs(now.loss))
        is_last = is_bad and now.doubts == 1
        now.doubts = max(now.doubts - 1, 0) if is_bad else 0
        return is_last

    def _watch(self) -> bool:
        now = self._now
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
        now, start, sums = self._now, 0, []
        for group in self._groups:
            own = slice(start, start := start + len(group.trainable))
            sums.append(group.measure_(earlier[own], later[own], origin))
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
        renew_metric_(self._groups, self._now.loops)
        # What was measured belongs to the old metric.
        self._now.curvature = self._now.change = self._now.move = 0.0
        self._now.step /= _GROWTH if is_wary else 1

    def _start_from(self, loss: float, objective: float, drift: float = 0.0) -> None:
        now = self._now
        now.loss, now.objective, now.drift = loss, objective, drift
        now.lowest, now.brake, now.steps, now.doubts = math.inf, 1.0, 0, 0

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
