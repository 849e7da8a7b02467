"""The machinery behind penalties that act on each element alone."""

import functools
import types
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._tensors import Step, local, widened
from ._base import BuiltIn
from ._blocks import map_blocks_


class Separable(BuiltIn):
    """r(x) = Σ ρ(x_j)."""

    def _formula(self, x: Tensor, step: Tensor) -> Tensor:
        """The prox for any tensor of steps, without reading a value back to the host."""
        raise NotImplementedError

    def _in_place_(self, x: Tensor, step: float) -> None:
        """The prox for one known step; subclasses shorten the formula where they can."""
        x.copy_(self._formula(x, x.new_full((), step)))

    def _ramped_step(self, step: Step, strength: float) -> Step:
        return step * strength

    def _apply_(self, tensors: Sequence[Tensor], step: Step, strength: float = 1.0) -> None:
        step = self._ramped_step(step, strength)
        if not isinstance(step, Tensor):
            map_blocks_(lambda x: self._in_place_(x, step), tensors)
        elif step.ndim == 0:
            map_blocks_(lambda x: x.copy_(self._formula(x, step.to(x))), tensors)
        else:
            for x in map(local, tensors):
                work = widened(x)
                x.copy_(self._formula(work, local(step).to(work)))

    def _apply_fused_(self, tensors: Sequence[Tensor], step: Step, strength: float) -> None:
        """`_apply_` as one compiled kernel. The step is a tensor, so a new one compiles nothing."""
        kernel = _compiled(self)
        ramped = torch.as_tensor(self._ramped_step(step, strength), dtype=torch.float64)
        map_blocks_(lambda x: kernel(x.data, ramped.to(x)), tensors, split=False)


@functools.lru_cache(maxsize=256)
def _compiled(penalty: Separable) -> Callable[[Tensor, Tensor], None]:
    def kernel(x: Tensor, step: Tensor) -> None:
        x.copy_(penalty._formula(x, step))

    # torch.compile limits variants per code object, so each penalty gets its own.
    own = types.FunctionType(kernel.__code__.replace(), globals(), closure=kernel.__closure__)
    compiled = torch.compile(own, fullgraph=True)

    def run(x: Tensor, step: Tensor) -> None:
        torch._dynamo.maybe_mark_dynamic(x, 0)
        compiled(x, step)

    return run


class Symmetric(Separable):
    """ρ depends on the magnitude a = |x| alone and does not fall as it grows."""

    def _rho(self, a: Tensor) -> Tensor:
        raise NotImplementedError

    def _slope(self, a: Tensor) -> Tensor:
        """ρ'(a), from the right at 0; inf at a > 0 where ρ has no Fréchet subgradient."""
        raise NotImplementedError

    def _shrink(self, a: Tensor, step: Tensor) -> Tensor:
        """The prox of a magnitude."""
        raise NotImplementedError

    def _formula(self, x: Tensor, step: Tensor) -> Tensor:
        return self._shrink(x.abs(), step).copysign(x)

    def value(self, x: Tensor) -> Tensor:
        return self._rho(widened(x).abs()).sum()

    def stationarity(self, x: Tensor, grad: Tensor) -> Tensor:
        x, grad = widened(x), widened(grad)
        slope = self._slope(x.abs())
        at_zero = (grad.abs() - slope).clamp(min=0)
        return torch.where(x == 0, at_zero, grad + slope.copysign(x)).norm()


def zero_up_to(threshold: Tensor, a: Tensor, otherwise: Tensor) -> Tensor:
    """0 where a ≤ threshold: ties go to 0, and NaN, which fails the test, is kept."""
    return torch.where(a <= threshold, 0.0, otherwise)


def hard_threshold_(x: Tensor, threshold: float) -> None:
    """Zero the elements with |x| ≤ threshold."""
    torch.ops.aten.hardshrink.out(x, min(threshold, torch.finfo(x.dtype).max), out=x)


def soft_threshold_(x: Tensor, threshold: float) -> None:
    """Move every element towards 0 by `threshold`, stopping there."""
    torch.ops.aten.softshrink.out(x, min(threshold, torch.finfo(x.dtype).max), out=x)
