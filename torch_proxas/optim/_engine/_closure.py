"""The gradients that a closure finds and leaves."""

import contextlib
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core._tensors import has_values, whole
from ._update import Directions, gradients


class Evaluations(NamedTuple):
    """One batch at the previous point and at the current one."""

    earlier_loss: Any
    loss: Any
    # Gradients. The first are missing if the points are the same, the second if it is skipped.
    earlier: list[Tensor]
    later: list[Tensor]


def check_skipped_batch(loss: Any, *, has_stepped: bool) -> None:
    """Returning None, or a detached loss, skips the batch. Any other loss lacks its backward."""
    fix = "it must compute the loss and call loss.backward()"
    if loss is not None and not (isinstance(loss, Tensor) and not loss.requires_grad):
        raise RuntimeError(f"the closure left no gradient on this optimizer's parameters; {fix}")
    if not has_stepped:
        warnings.warn(
            f"the closure has left no gradient so far, so the batch is skipped; to train, {fix}",
            stacklevel=2,
        )


@contextlib.contextmanager
def earlier_gradients_refused(
    params: list[Tensor], kind: str
) -> Iterator[Callable[[Directions], None]]:
    """Yields a check on a closure's gradients, which fails if earlier ones are among them.

    Meanwhile the earlier gradients are NaN. It shows in the result unless the closure clears them.
    """
    present = gradients(params)
    earlier = [
        (p, p.grad)
        for p in params
        if id(p) in present and has_values(p) and whole(present[id(p)].abs().sum()) != 0
    ]

    def check(found: Directions) -> None:
        if any(id(p) in found and whole(found[id(p)].sum()).isnan() for p, _ in earlier):
            raise RuntimeError(
                f"{kind} cannot replay gradients made before the closure. To accumulate, run "
                "every backward inside the closure (in Lightning, accumulate_grad_batches=1); "
                "to drop them, call optimizer.zero_grad()"
            )

    for p, _ in earlier:
        p.grad = torch.full_like(p, torch.nan)
    try:
        yield check
    except BaseException:
        for p, grad in earlier:
            p.grad = grad
        raise


class UsedGradients:
    """Lets a closure that never calls `zero_grad` work with an optimizer that is not ours.

    Gradients stay readable after the step, as usual, but do not count again in the next.
    """

    def __init__(self) -> None:
        self._seen: dict[int, tuple[weakref.ref[Tensor], int]] = {}

    def note(self, params: list[Tensor]) -> None:
        self._seen = {
            id(p): (weakref.ref(p.grad), p.grad._version) for p in params if p.grad is not None
        }

    def drop(self, params: list[Tensor]) -> None:
        for p in params:
            if p.grad is not None and id(p) in self._seen:
                grad, version = self._seen[id(p)]
                if grad() is p.grad and p.grad._version == version:
                    p.grad = None
