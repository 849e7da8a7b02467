"""What every penalty offers, and the adapter for a user's function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core._checks import real
from .._core._tensors import Step, copy_all_, local, whole, widened
from ._operand import Operand


class Penalty:
    """Base class of penalties and constraints r(x). Instances are immutable values.

    A subclass defines `value` and `prox`, and `stationarity` if it is to work with
    `theory.stationarity`.

    Examples:
        >>> class Ridge(px.Penalty):
        ...     def value(self, x):
        ...         return x.square().sum() / 2
        ...     def prox(self, x, step):
        ...         return x / (1 + step)
        >>> Ridge().prox(torch.tensor([3.0]), 0.5)
        tensor([2.])
    """

    def value(self, x: Tensor) -> Tensor:
        """r(x) as a scalar; a constraint gives 0 or inf."""
        raise NotImplementedError(f"{self!r} has no value; define value(x) in a Penalty subclass")

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """The global minimiser of ‖y - x‖² / (2 step) + r(y), as a new tensor."""
        raise NotImplementedError(f"{self!r} has no prox; define prox(x, step)")

    def stationarity(self, x: Tensor, grad: Tensor) -> Tensor:
        """The distance from 0 to `grad` + ∂̂r(x), with ∂̂ the Fréchet subdifferential."""
        raise NotImplementedError(
            f"{self!r} has no subdifferential; define stationarity(x, grad) in a Penalty subclass"
        )

    @property
    def _couples_tensors(self) -> bool:
        """Whether the prox of one tensor depends on the others in its group."""
        return False

    @property
    def _is_constraint(self) -> bool:
        """Whether the prox maps onto a fixed set, whatever the step."""
        return False

    @property
    def _projection(self) -> "Penalty":
        """Of a constraint: the form whose prox is the nearest point of that set."""
        return self

    def _oriented(self, x: Tensor, input_dim: int | None) -> Tensor:
        """A view of a weight as this penalty wants it, given the dimension of its inputs."""
        return x

    def _check(self, x: Tensor, name: str) -> None:
        """Refuse a tensor that this penalty cannot act on."""

    def _apply_(self, operand: Operand, step: Step, strength: float = 1.0) -> None:
        """Take the prox of a parameter group; `strength` is a ramp's progress."""
        for position, x in enumerate(operand.targets):
            result = self.prox(operand.whole(position), step * strength)
            if not isinstance(result, Tensor) or result.shape != x.shape:
                got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
                raise ValueError(
                    f"a prox must return a tensor of its input's shape {tuple(x.shape)}, got {got}"
                )
            operand.write_whole_(position, result)

    @property
    def _has_value(self) -> bool:
        return type(self).value is not Penalty.value

    def _joint_value(self, xs: Sequence[Tensor]) -> float:
        """Of a penalty that is no constraint, over a group."""
        return sum(float(self.value(whole(x))) for x in xs)

    def _dims_of_one_step(self, x: Tensor) -> list[int]:
        """The dimensions along which the prox needs one step size for all elements."""
        return [] if self._is_constraint else list(range(x.ndim))

    def _apply_in_metric_(
        self, operand: Operand, step: Step, scales: list[Tensor], strength: float
    ) -> None:
        """`_apply_`, with each element's step multiplied by its scale."""
        if not self._is_constraint:
            for position, x in enumerate(scales):
                dims = self._dims_of_one_step(x)
                own = whole(x.sum(dims) if dims else x) / math.prod(x.shape[dim] for dim in dims)
                steps = step * (own if own.ndim else float(own))
                self._apply_(operand.only([position]), steps, strength)
            return
        # Stretching the coordinates makes the metric plain, and moves no zero.
        stretched = [x.sqrt() for x in scales]
        for position, x in enumerate(stretched):
            torch.div(operand.part(position), local(x), out=local(x))
        self._apply_(Operand(stretched, input_dims=operand.input_dims), step, strength)
        for x, scale in zip(stretched, scales, strict=True):
            x.mul_(scale.sqrt())
        copy_all_(operand.targets, stretched)

    def _joint_stationarity(self, xs: Sequence[Tensor], grads: Sequence[Tensor]) -> Tensor:
        parts = [self.stationarity(x, grad) for x, grad in zip(xs, grads, strict=True)]
        return torch.stack(parts).norm()


class BuiltIn(Penalty):
    """A penalty whose `prox` is its in-place group operation, run on a copy."""

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        if not x.is_floating_point():
            raise TypeError(f"prox needs a floating-point tensor, got {x.dtype}; use x.float()")
        if not isinstance(step, Tensor):
            step = real("step", step)
        elif step.is_cpu and not bool((step >= 0).all()):
            raise ValueError("step must be at least 0 everywhere")
        self._check(x, "x")
        result = x.detach().clone()
        with torch.no_grad():
            self._apply_(Operand([result]), step)
        return result

    def _set(self, **fields: Any) -> None:
        """Store validated fields on a frozen dataclass."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)


ProxFunction = Callable[[Tensor, Any], Tensor]
Prox = Penalty | ProxFunction


@dataclass(frozen=True)
class _FunctionPenalty(Penalty):
    function: ProxFunction

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        return self.function(x, step)


def as_penalty(prox: Any) -> Penalty:
    """A penalty as it is; a function or an object with a `prox` method wrapped."""
    if isinstance(prox, Penalty):
        return prox
    function = getattr(prox, "prox", prox)
    if isinstance(prox, type) or not callable(function):
        raise TypeError(
            "prox must be a penalty such as L0(1e-4) or a function (x, step) -> Tensor, "
            f"got {prox!r}"
        )
    return _FunctionPenalty(function)


def indicator(feasible: Tensor, like: Tensor) -> Tensor:
    """The value of a constraint: 0 where it holds, else inf."""
    return torch.where(feasible, 0.0, torch.inf).to(widened(like).dtype)
