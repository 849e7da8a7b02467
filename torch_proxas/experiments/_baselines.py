"""VRSGD and SSDC-VR, reconstructed from descriptions and not checked against their papers.

Both smooth r by its Moreau envelope with parameter mu, and report F at prox_{mu r}(x).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

import torch_proxas as px

from ._trace import Trace

Point = np.ndarray


def _prox(trace: Trace, x: Point, mu: float) -> Point:
    return trace.problem.penalty.prox(torch.from_numpy(x), mu).numpy()


def _svrg_round(
    trace: Trace,
    sampler: px.Sampler,
    snapshot: Point,
    mu: float,
    move: Callable[[Point, Point], Point],
) -> list[Point]:
    """The iterates of x ← move(x, SVRG estimate), starting from the snapshot."""
    problem = trace.problem
    full = trace.slopes(problem.features, problem.labels, snapshot) @ problem.features / problem.n
    iterates = [snapshot]
    for rows, labels, draw in problem.batches(sampler):
        change = trace.slopes(rows, labels, iterates[-1]) - trace.slopes(rows, labels, snapshot)
        iterates.append(move(iterates[-1], full + (change * draw.weights.numpy()) @ rows))
        trace.stepped(lambda: _prox(trace, iterates[-1], mu))
        if not trace.affords(2 * len(change)):
            break
    return iterates[1:]


@dataclass(frozen=True)
class VRSGD:
    """Metel and Takeda 2019: x ← x - lr (g + (x - prox(x)) / mu); m = ceil(n^(1/3)), b = m²."""

    name: str = "VRSGD"

    def __call__(self, trace: Trace, seed: int, lr: float, mu: float) -> Point:
        n, x = trace.problem.n, trace.problem.start
        steps = math.ceil(n ** (1 / 3) - 1e-9)
        size = min(n, steps**2)
        sampler = px.UniformSampler(n, size, steps=steps, seed=seed)

        def move(x: Point, g: Point) -> Point:
            return x - lr * (g + (x - _prox(trace, x, mu)) / mu)

        while trace.affords(n + 2 * size):
            x = _svrg_round(trace, sampler, x, mu, move)[-1]
        return _prox(trace, x, mu)


@dataclass(frozen=True)
class SSDCVR:
    """Xu, Qi, Lin, Jin and Yang 2018, with b = m = ceil(√n).

    Stage k, from centre c, runs max(1, ceil(log2 k)) proximal SVRG rounds on
    f(x) + ‖x‖² / (2 mu) - ⟨prox(c), x⟩ / mu + gamma ‖x - c‖² / 2.
    """

    name: str = "SSDC-VR"
    # Small, since a larger gamma only shortens each stage's move.
    gamma: float = 0.01

    def __call__(self, trace: Trace, seed: int, lr: float, mu: float) -> Point:
        n, x = trace.problem.n, trace.problem.start
        size = math.ceil(math.sqrt(n))
        sampler = px.UniformSampler(n, size, steps=size, seed=seed)

        def move(x: Point, g: Point) -> Point:
            return (x - lr * (g - pull)) / (1 + lr * (1 / mu + self.gamma))

        stage = rounds_left = 0
        while trace.affords(n + 2 * size):
            if not rounds_left:
                stage += 1
                rounds_left = max(1, math.ceil(math.log2(stage)))
                pull = _prox(trace, x, mu) / mu + self.gamma * x
            x = np.mean(_svrg_round(trace, sampler, x, mu, move), axis=0)
            rounds_left -= 1
        return _prox(trace, x, mu)
