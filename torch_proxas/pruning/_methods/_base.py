"""What a method that prunes during training adds to the engine's interface."""

from torch.optim import Optimizer

from ..._core._checks import Entries
from ..._core._wrappers import is_schedule_free
from ...optim._engine._method import Method
from ...optim._hook._step_size import sgd_in
from ...prox._base import Prox, as_penalty


class TrainingMethod(Method):
    """`sparsify` makes one for each target. As it stands, it ramps up any penalty's prox."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = optimizer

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
