"""How far a point is from stationary."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .._core._tensors import whole, widened
from ..prox._base import Prox, as_penalty


@torch.no_grad()
def stationarity(
    x: Tensor | Iterable[Tensor], grad: Tensor | Iterable[Tensor], prox: Prox | None
) -> float:
    """dist(0, ∂̂F(x)) = dist(-∇f(x), ∂̂r(x)), with ∂̂ the Fréchet subdifferential.

    It is inf where that set is empty: outside a constraint, or on a concave kink. Under `L0` and
    `Lp` with p < 1 every zero is stationary, so x = 0 scores 0 whatever the data.

    Args:
        x: A tensor, or the tensors of one parameter group.
        grad: The full gradient of the smooth part, in the same form.
        prox: A penalty, or None for r = 0.

    Examples:
        >>> px.theory.stationarity(torch.tensor([0.0, 2.0]), torch.tensor([0.5, 2.0]), px.L1(1.0))
        3.0
    """
    xs, grads = ([part] if isinstance(part, Tensor) else list(part) for part in (x, grad))
    if any(g is None for g in grads) or [t.shape for t in xs] != [g.shape for g in grads]:
        raise ValueError("give one gradient for each tensor of x, of the same shape")
    xs, grads = [whole(t) for t in xs], [whole(g) for g in grads]
    if prox is None:
        return float(torch.stack([widened(g).norm() for g in grads]).norm())
    return float(as_penalty(prox)._joint_stationarity(xs, grads))
