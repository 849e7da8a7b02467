"""The iterate that the paper's theorems speak of."""

from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..._core._checks import check_stamp, integer, stamp
from ..._core._tensors import clone_all, copy_all_, shapes_of, whole, write_whole_
from ..._core._wrappers import is_void_step, params_of, unwrapped
from .._engine._checkpoint import check_shapes


class RandomIterate:
    """Keeps x_R, with R uniform over the steps 1..T so far, in one copy of the parameters.

    x_t is the point at which step t starts. The choice is by reservoir sampling from `seed`,
    which by default comes from torch's generator; all ranks use rank 0's.

    Examples:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = px.ProxSGD_AS([x], lr=1.0)
        >>> chosen = px.RandomIterate(optimizer)
        >>> for _ in range(10):
        ...     optimizer.step(lambda: x.neg().sum().backward())
        >>> chosen.restore()
        >>> x.item() == chosen.index - 1
        True
    """

    def __init__(self, optimizer: torch.optim.Optimizer, *, seed: int | None = None) -> None:
        optimizer = unwrapped(optimizer)
        self._params = params_of(optimizer)
        if seed is None:
            drawn = [int(torch.randint(2**62, (), device="cpu"))]
            if dist.is_available() and dist.is_initialized():
                dist.broadcast_object_list(drawn)
            seed = drawn[0]
        self._seed = integer("seed", seed, 0)
        self._kept = clone_all(self._params)
        self._candidate: list[Tensor] | None = None
        self._count = self._index = 0
        self._hooks = [
            optimizer.register_step_pre_hook(self._before),
            optimizer.register_step_post_hook(self._after),
        ]
        # This must run before a prox hook, which puts the latent weights into the model.
        optimizer._optimizer_step_pre_hooks.move_to_end(self._hooks[0].id, last=False)  # type: ignore[attr-defined]

    @property
    def index(self) -> int:
        """R; 0 before the first step."""
        return self._index

    @torch.no_grad()
    def restore(self) -> None:
        """Write x_R into the model. Buffers, such as BatchNorm's, stay as they are."""
        if not self._index:
            raise RuntimeError("there is no iterate yet; take an optimizer step first")
        copy_all_(self._params, self._kept)
        torch.clear_autocast_cache()

    def remove(self) -> None:
        """Stop following the optimizer."""
        for hook in self._hooks:
            hook.remove()

    def state_dict(self) -> dict[str, Any]:
        """x_R and the counters, as plain values and tensors."""
        return {
            **stamp("RandomIterate"),
            "seed": self._seed,
            "count": self._count,
            "index": self._index,
            "iterate": list(self._kept),
        }

    @torch.no_grad()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict()`."""
        check_stamp(state_dict, "RandomIterate", self.state_dict())
        check_shapes(shapes_of(state_dict["iterate"]), self._params)
        kept = clone_all(self._params)
        for x, saved in zip(kept, state_dict["iterate"], strict=True):
            write_whole_(x, whole(saved).to(x.device))
        self._kept = kept
        self._seed, self._count, self._index = (state_dict[k] for k in ("seed", "count", "index"))

    def __repr__(self) -> str:
        return f"RandomIterate(x_{self._index} of {self._count} steps)"

    def _before(self, optimizer: Any, args: Any, kwargs: Any) -> None:
        if len(params_of(optimizer)) != len(self._params):
            raise RuntimeError(
                "parameters were added; remove() this RandomIterate and make another"
            )
        self._is_void = is_void_step(optimizer)
        # The copy counts only once the step succeeds. T steps make about log T such copies.
        wins = np.random.default_rng([self._count, self._seed]).integers(self._count + 1) == 0
        self._candidate = clone_all(self._params) if wins else None

    def _after(self, optimizer: Any, args: Any, kwargs: Any) -> None:
        if not self._is_void:
            self._count += 1
            if self._candidate is not None:
                self._kept, self._index = self._candidate, self._count
        self._candidate = None
