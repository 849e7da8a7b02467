"""The step rule of `lr="auto"`: where the tuner meets an anchor and a step."""

from collections.abc import Callable, Iterator
from typing import Any

from ..._core._checks import Entries
from ..._core._wrappers import params_of
from .._engine._recursion import Average, StepRule
from ._metric import MetricProx
from ._objective import mean_losses
from ._record import Record
from ._statistics import AnchorStatistics
from ._tuner import Tuner


class SelfTuning(StepRule):
    """Measures how long a step may be, and returns to the last anchor if the objective rises."""

    buffers = ("noise", "agreement", "step_scale", "anchor_point", "anchor_gradient")
    anchor_point, scales = "anchor_point", "step_scale"
    method = MetricProx()
    _tuner: Tuner | None = None

    @staticmethod
    def switch_on_(first_group: Entries) -> None:
        first_group.update(Record().as_entries())

    @staticmethod
    def is_on(first_group: Entries) -> bool:
        return "auto_step" in first_group

    @property
    def factor(self) -> float:
        first_group = self.recursion.optimizer.param_groups[0]
        record = Record.of(first_group) if self._tuner is None else self._tuner.record
        return record.step * record.brake

    def allocate(self) -> None:
        if self.recursion.optimizer.state:
            self._statistics()

    def anchor_(self, measure: Callable[[], Average], batches: Any, *, is_exact: bool) -> Any:
        """Take the new anchor, or return to the last one if that was better."""
        recursion = self.recursion
        if not recursion.params:
            return super().anchor_(measure, batches, is_exact=is_exact)
        tuner = self._new_tuner(afresh=not recursion.is_anchored)
        loss, gradient = measure()
        accepted = tuner.accepted_loss(*self._mean_losses(loss), is_exact=is_exact)
        if accepted is None:
            is_due = self._go_back_(tuner)
            if not is_due or isinstance(batches, Iterator):
                return loss.new_full((), tuner.record.loss)
            del gradient
            loss, gradient = measure()
            (accepted,), is_exact = self._mean_losses(loss), False
        recursion.start_(gradient)
        tuner.begin_loop_(accepted, is_exact=is_exact)
        self._statistics().keep()
        tuner.save()
        return loss

    def accepts_step_(self) -> bool:
        batch, tuner = self.recursion.batch, self._new_tuner()
        is_sound = tuner.take_in_(batch, *self._mean_losses(batch.earlier_loss, batch.loss))
        if not is_sound:
            self._go_back_(tuner)
        return is_sound

    def after_step(self) -> None:
        assert self._tuner is not None
        self._tuner.save()

    def _new_tuner(self, *, afresh: bool = False) -> Tuner:
        self._tuner = Tuner(self.recursion.optimizer._prox_groups(), afresh=afresh)
        return self._tuner

    def _go_back_(self, tuner: Tuner) -> bool:
        self.recursion.effects.restore()
        is_due = tuner.go_back_()
        self._statistics().restore()
        self.recursion.drop_cached_weights()
        for entries in self.recursion.optimizer.param_groups:
            entries["steps_since_anchor"] = 0
        tuner.save()
        return is_due

    def _mean_losses(self, *losses: Any) -> list[float]:
        return mean_losses(losses, self.recursion.params, self.recursion.module)

    def _statistics(self) -> AnchorStatistics:
        optimizer = self.recursion.optimizer
        return AnchorStatistics(self.recursion.module, optimizer.state, params_of(optimizer)[0])
