"""Minimise a site's problem under a constraint, by the alternating direction method (ADMM)."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ._problem import Problem, times_blocks

# Zeroes elements in place, up to a share of the target's zeros.
Projection = Callable[[Tensor, float], None]
_ITERATIONS, _RAMP_SHARE, _POLISH_STEPS = 20, 0.6, 8
# How strongly the free copy of the weights is drawn to the sparse one, at first and at last.
_FIRST_PULL, _LAST_PULL = 0.03, 1.5


def constrained(problem: Problem, project_: Projection) -> Tensor:
    """Sparse scaled weights. One copy of them minimises the objective, the other meets the
    constraint, and a growing pull brings the two together."""
    best = problem.best
    across, right = problem.spectrum, problem.basis
    down, left = torch.linalg.eigh(problem.metric) if problem.metric is not None else (None, None)
    # In these two bases the objective is a sum of squares, so each iteration is a division.
    curvature = (
        across.clamp(min=0)[None] if down is None else down.flatten()[:, None] * across.clamp(min=0)
    )
    padding = (0, 0, 0, max(len(curvature) - len(best), 0))
    sparse, dual, pull = best.clone(), torch.zeros_like(best), _FIRST_PULL
    for iteration in range(_ITERATIONS):
        free = best
        if iteration:
            gap = F.pad(sparse - dual - best, padding) @ right
            gap = times_blocks(None if left is None else left.mT, gap).mul_(
                pull / (curvature + pull)
            )
            free = (times_blocks(left, gap)[: len(best)] @ right.T).add_(best)
        sparse = free + dual
        project_(sparse, 1 - max(1 - (iteration + 1) / (_RAMP_SHARE * _ITERATIONS), 0) ** 3)
        growth = (_LAST_PULL / _FIRST_PULL) ** (1 / (_ITERATIONS - 1))
        dual.add_(free).sub_(sparse).div_(growth)
        pull *= growth
    return polished(problem, sparse, sparse != 0)


def polished(problem: Problem, start: Tensor, support: Tensor, steps: int | None = None) -> Tensor:
    """Conjugate gradients on the weights in the support."""
    weights = start * support
    direction = residual = problem.bent(problem.best - weights).mul_(support)
    size = residual.square().sum()
    tiny = torch.finfo(weights.dtype).tiny
    for _ in range(steps or _POLISH_STEPS):
        bend = problem.bent(direction).mul_(support)
        length = size / (direction * bend).sum().clamp(min=tiny)
        weights.addcmul_(direction, length)
        residual = residual - length * bend
        size, last = residual.square().sum(), size
        direction = residual + size / last.clamp(min=tiny) * direction
    return weights
