"""What the tuner remembers from one step to the next."""

import math
from dataclasses import dataclass, fields
from typing import Self

from ..._core._checks import Entries

# Checkpoints have another name for this field.
_STORED_AS = {"bad_batches_to_undo": "doubts"}


@dataclass
class Record:
    """Stored in the first parameter group, each field under `auto_` and its name."""

    step: float = 0.0
    # Running means of ⟨Δg, Δx⟩, ‖Δg‖² and ‖Δx‖².
    curvature: float = 0.0
    change: float = 0.0
    move: float = 0.0
    # The factor by which returns to an anchor have cut the step, and how many came in a row.
    caution: float = 1.0
    returns: int = 0
    # The first objective; and the loss and objective at the anchor.
    start: float = math.inf
    loss: float = math.inf
    objective: float = math.inf
    # Since the anchor: the change of loss, the lowest objective, and the factor by which
    # rises above that objective have cut the step.
    drift: float = 0.0
    lowest: float = math.inf
    brake: float = 1.0
    # The steps since the anchor, of which all but the first have two gradients to compare.
    steps: int = 0
    # How many more bad batches in a row would undo the last leap; 0 once a batch was good.
    bad_batches_to_undo: int = 0
    # The highest loss of a batch since the anchor, and in the inner loop before it.
    highest: float = -math.inf
    highest_before: float = -math.inf
    # The steps of the first inner loop, during which the metric is renewed, and the loops since.
    warm_up: int = 0
    loops: int = 0
    # Σ |x| and Σ x as we left them, which show whether something else wrote.
    size: float = -1.0
    total: float = 0.0

    @classmethod
    def of(cls, entries: Entries) -> Self:
        """An older checkpoint may lack a field."""
        return cls(*(entries.get(_key(field.name), field.default) for field in fields(cls)))

    def as_entries(self) -> Entries:
        return {_key(name): value for name, value in vars(self).items()}


def _key(name: str) -> str:
    return f"auto_{_STORED_AS.get(name, name)}"
