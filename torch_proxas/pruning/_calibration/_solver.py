"""Minimise a site's problem under a constraint, by the alternating direction method (ADMM)."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._tensors import factorised
from ._problem import Problem, times_blocks

# Zeroes elements in place, up to a share of the target's zeros.
Projection = Callable[[Tensor, float], None]
# In a large matrix the iterations take most of the time, and further ones gain little.
_ITERATIONS, _ITERATIONS_IF_LARGE, _LARGE = 30, 12, 1 << 19
_RAMP_SHARE = 0.6
# How strongly the free copy of the weights is drawn to the sparse one, at first and at last.
_FIRST_PULL, _LAST_PULL = 0.05, 1.0


def constrained(problem: Problem, project_: Projection) -> Tensor:
    """Sparse scaled weights. One copy of them minimises the objective, the other meets the
    constraint, and a growing pull brings the two together."""
    best, right = problem.best, problem.basis
    curvature, left = problem.spectrum[None], None
    if problem.metric is not None:
        down, left = factorised(torch.linalg.eigh, problem.metric)
        curvature = down.flatten()[:, None] * curvature
    padding = (0, 0, 0, max(len(curvature) - len(best), 0))
    iterations = _ITERATIONS if best.numel() < _LARGE else _ITERATIONS_IF_LARGE
    growth = (_LAST_PULL / _FIRST_PULL) ** (1 / (iterations - 1))
    free, sparse, dual, pull = best, best, torch.zeros_like(best), _FIRST_PULL
    for iteration in range(iterations):
        if iteration:
            # In the two bases of eigenvectors, the exact minimum is a division.
            gap = F.pad(sparse - dual - best, padding) @ right
            gap = times_blocks(None if left is None else left.mT, gap)
            gap = times_blocks(left, gap.mul_(pull / (curvature + pull)))
            free = torch.addmm(best, gap[: len(best)], right.T)
        sparse = free + dual
        project_(sparse, 1 - max(1 - (iteration + 1) / (_RAMP_SHARE * iterations), 0) ** 3)
        dual.add_(free).sub_(sparse).div_(growth)
        pull *= growth
    return polished(problem, sparse, sparse != 0, iterations // 3)


def polished(problem: Problem, start: Tensor, support: Tensor, steps: int) -> Tensor:
    """Conjugate gradients on the weights in the support."""
    weights = start * support
    direction = residual = problem.bent(problem.best - weights).mul_(support)
    size = residual.square().sum()
    tiny = torch.finfo(weights.dtype).tiny
    for _ in range(steps):
        bend = problem.bent(direction).mul_(support)
        length = size / (direction * bend).sum().clamp(min=tiny)
        weights.addcmul_(direction, length)
        residual = residual - length * bend
        size, last = residual.square().sum(), size
        direction = residual + size / last.clamp(min=tiny) * direction
    return weights
