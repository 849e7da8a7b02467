"""How far a parameter group has come: its counters, its momentum and its ramp."""

from torch import Tensor

from ..._core._checks import Entries
from ..._core._tensors import Step
from ...prox._codec import encode

_RAMP = {"ramp_steps": 0, "ramp_position": 0, "ramp_is_automatic": False}
_FRESH = {
    "steps_taken": 0,
    # With latent weights, the sum of the prox steps since they last started from the model.
    "step_sum": 0.0,
    # The velocity that a constant gradient of 1 would have by now.
    "momentum_gain": 0.0,
    "matches_momentum": True,
    # The ramp's share in the last step.
    "strength": 1.0,
    # A 1 for each parameter that the last step covered, and a 0 for each frozen one.
    "covered": "",
    # Right after a checkpoint with a ramp was loaded: its prox, as text. Otherwise empty.
    "restored": "",
    **_RAMP,
}
KEYS = tuple(_FRESH)


class Progress:
    """The only reader and writer of the counters. They stay in the group's dict, which is the
    one thing that checkpoints, copies and wrappers of an optimizer are all sure to carry."""

    def __init__(self, entries: Entries) -> None:
        self._entries = entries

    def start(self, beside: "Progress | None" = None) -> None:
        """Begin at zero. A group that joins a run takes the ramp and objective of another."""
        self._entries.update(_FRESH)
        if beside is not None:
            self._entries.update({k: beside._entries[k] for k in (*_RAMP, "matches_momentum")})
        self._entries["strength"] = self.strength

    @property
    def steps_taken(self) -> int:
        return self._entries["steps_taken"]

    @property
    def step_sum(self) -> Step:
        return self._entries["step_sum"]

    def scale_step_sum(self, factor: Step) -> None:
        self._entries["step_sum"] = self.step_sum * factor

    def count_step(self, step: Step, *, cumulative: bool) -> Step:
        """Count a step of this length, and return the step that the prox gets."""
        entries = self._entries
        entries.update(steps_taken=self.steps_taken + 1, strength=self.strength, restored="")
        entries["covered"] = trainable_marks(entries["params"])
        entries["ramp_position"] += entries["ramp_is_automatic"]
        if cumulative:
            step = entries["step_sum"] = self.step_sum + step
        return step

    def effective_step(
        self, lr: Step, momentum: float, dampening: float = 0.0, nesterov: bool = False
    ) -> Step:
        """How far this step moves a weight whose gradient has always been -1.

        At a stationary point the gradient is constant, so a prox with this step undoes the move.
        """
        if not momentum:
            return lr
        gain = momentum * self._entries["momentum_gain"] + 1 - dampening
        self._entries["momentum_gain"] = gain
        if not self._entries["matches_momentum"]:
            return lr
        return lr * (1 + momentum * gain if nesterov else gain)

    @property
    def has_momentum(self) -> bool:
        return bool(self._entries["momentum_gain"])

    def start_momentum(self, gain: float) -> None:
        self._entries["momentum_gain"] = gain

    @property
    def ramp(self) -> tuple[int, int]:
        """The position on the ramp and its length, which is 0 without one."""
        return self._entries["ramp_position"], self._entries["ramp_steps"]

    @property
    def strength(self) -> float:
        """The share of the penalty that the next step applies."""
        return _cubic(*self.ramp)

    @property
    def last_strength(self) -> float:
        return self._entries["strength"]

    def set_ramp(self, position: int, steps: int, *, automatic: bool = False) -> None:
        """An automatic ramp moves with every step; another only when it is set again."""
        self._entries.update(
            ramp_position=position, ramp_steps=steps, ramp_is_automatic=automatic, restored=""
        )
        if not self.steps_taken:
            self._entries["strength"] = self.strength

    def start_ramp(self, steps: int, *, automatic: bool = False, position: int = 0) -> None:
        """Begin a ramp, or take up the same one from a checkpoint that was just loaded."""
        if self.ramp[1] == steps and self._entries["restored"] == encode(self._entries["prox"]):
            position = self.ramp[0]
        self.set_ramp(position, steps, automatic=automatic)

    def release_ramp(self) -> None:
        """A copy may have no `Ramp`, so its ramp moves by itself until a `Ramp` takes over."""
        self._entries["ramp_is_automatic"] = bool(self.ramp[1])

    def stored(self) -> Entries:
        return {**{key: self._entries[key] for key in KEYS}, "restored": ""}

    def resumed(self, saved: Entries) -> Entries:
        """The counters after loading `saved`. A checkpoint without a ramp leaves ours in place."""
        entries = {key: saved[key] for key in KEYS}
        own = {key: self._entries[key] for key in _RAMP}
        if not saved["ramp_steps"]:
            return {**entries, **own}
        # If no `Ramp` was built to move the saved ramp, it moves by itself.
        is_automatic = own["ramp_is_automatic"] or not own["ramp_steps"]
        return {**entries, "restored": saved["prox"], "ramp_is_automatic": is_automatic}


def trainable_marks(params: list[Tensor]) -> str:
    return "".join(["1" if p.requires_grad else "0" for p in params])


def _cubic(position: int, steps: int) -> float:
    return 1 - (1 - position / steps) ** 3 if position < steps else 1.0
