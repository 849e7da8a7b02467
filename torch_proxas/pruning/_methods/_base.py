"""What a method that prunes during training adds to the engine's interface."""

from torch import Tensor
from torch.optim import Optimizer

from ..._core._checks import Entries
from ..._core._compiled import trial_tensors
from ..._core._wrappers import is_schedule_free
from ...optim._engine._method import Method
from ...optim._hook._step_size import sgd_in
from ...prox._base import Prox, as_penalty
from ...prox._operand import Operand
from ...prox._separable import Separable
from .._scores._own import Importance


class TrainingMethod(Method):
    """`sparsify` makes one for each target. As it stands, it ramps up any penalty's prox."""

    def __init__(self, optimizer: Optimizer, importance: Importance | None = None) -> None:
        self.optimizer, self.importance = optimizer, importance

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
