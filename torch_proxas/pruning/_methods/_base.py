"""What a method that prunes during training adds to the engine's interface."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

from torch import Tensor
from torch.optim import Optimizer

from ..._core._checks import Entries
from ..._core._compiled import trial_tensors
from ..._core._wrappers import is_schedule_free, params_of
from ...optim._engine._group import ProxGroup
from ...optim._engine._method import Method
from ...optim._hook._state import HAS_IMPORTANCE
from ...optim._hook._step_size import sgd_in
from ...prox._base import Prox, as_penalty
from ...prox._operand import Operand
from ...prox._separable import Separable
from .._scores._own import Importance


class TrainingMethod(Method):
    """`sparsify` makes one for each target. As it stands, it ramps up any penalty's prox."""

    def __init__(self, optimizer: Optimizer, importance: Importance | None = None) -> None:
        self.optimizer, self.importance = optimizer, importance
        self._gradients: dict[Tensor, Tensor | None] = {}

    @staticmethod
    def accepts(prox: Prox) -> bool:
        return True

    @property
    def ramp_share(self) -> float:
        """The share of the run after which the target is reached."""
        return 0.6

    @property
    def is_under_sgd(self) -> bool:
        return sgd_in(self.optimizer) is not None

    def options(self, prox: Prox, steps: int) -> Entries:
        """The group's entries. Checkpoints hold them, so that a run goes on as it began."""
        return {"latent": as_penalty(prox)._is_constraint or is_schedule_free(self.optimizer)}

    def compiles(self, prox: Prox, params: list[Tensor], options: Entries) -> bool:
        """Under `fused=True`: compile the step's work now, or return False if there is none."""
        if isinstance(prox, Separable):
            for x in trial_tensors(params):
                prox._apply_fused_(Operand([x]), 1.0, 1.0)
        return isinstance(prox, Separable)

    def before_step(self, group: ProxGroup, overwritten: Tensor | None) -> None:
        if self.importance is None and group.entries.pop(HAS_IMPORTANCE, False):
            warnings.warn(
                "the checkpoint was pruned with importance=, which checkpoints do not hold, so the "
                "built-in score takes over; to go on as before, give sparsify the same function",
                stacklevel=2,
            )

    def rehearse_scores(self, score: Callable[[], object]) -> None:
        """Scores are taken after the move. Taking them before it too stops a bad one in time."""
        score()
        self._gradients = {p: p.grad for p in params_of(self.optimizer)}

    @contextlib.contextmanager
    def with_gradients(self) -> Iterator[None]:
        """Those of the rehearsal, since our optimizers clear them once a closure has returned."""
        cleared = {p: grad for p, grad in self._gradients.items() if p.grad is None}
        self._gradients = {}
        try:
            for p, grad in cleared.items():
                p.grad = grad
            yield
        finally:
            for p in cleared:
                p.grad = None
