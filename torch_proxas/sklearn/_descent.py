"""Train the classifier with our optimizers."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from .._linear._self_tuned import ALONE, SelfTunedSarah
from ..optim import ProxSGD_AS, Ramp
from ..prox import Group, Penalty, Sparsity
from ..sampling import IndependentSampler, ReshuffleSampler
from ..theory import stationarity
from ._problem import Problem, chances

# A step's fixed cost is that of a batch with about this many entries.
_BATCH_ENTRIES, _LEAST_BATCH, _LEAST_STEPS = 1 << 16, 64, 25
_RAMP_SHARE = 0.6


class Fit(NamedTuple):
    weights: np.ndarray
    # The distance from stationarity, and the inner loops that were taken.
    distance: float
    loops: int


class _Model:
    """The weights as parameters, and the closed-form gradient as their closure."""

    def __init__(self, problem: Problem, start: np.ndarray, penalty: Penalty) -> None:
        self.problem, self.penalty = problem, penalty
        self.coefficients, self.intercepts = self.params = [
            torch.tensor(part, device="cpu", requires_grad=True) for part in np.hsplit(start, [-1])
        ]
        self.groups: list[dict[str, Any]] = [
            {"params": [self.coefficients], "prox": penalty},
            {"params": [self.intercepts]},
        ]

    @property
    def weights(self) -> np.ndarray:
        return np.hstack([p.detach().numpy() for p in self.params])

    def backward(self, batch: Problem) -> float:
        logits = batch.logits(weights := self.weights)
        self.chances = chances(logits)
        self.gradient = batch.gradient(weights, self.chances)
        for p, part in zip(self.params, np.hsplit(self.gradient, [-1]), strict=True):
            p.grad = torch.from_numpy(np.ascontiguousarray(part))
        return batch.loss(weights, logits)

    def curvatures(self, steps: np.ndarray) -> np.ndarray:
        """Of each example, at the point of the last gradient."""
        bends = self.chances * (1 - self.chances) * self.problem.squared_norms(steps)
        return bends.sum(axis=1) * self.problem.shares

    def distance(self) -> float:
        """From stationarity, at the point of the last gradient."""
        slope = torch.from_numpy(self.gradient[:, :-1])
        own = stationarity(self.coefficients, slope, self.penalty)
        return math.hypot(own, *self.gradient[:, -1])


def objective(problem: Problem, penalty: Penalty, weights: np.ndarray) -> float:
    loss = problem.loss(weights, problem.logits(weights))
    return loss + float(penalty.value(torch.from_numpy(weights[:, :-1])))


def _batch_size(problem: Problem) -> int:
    size = _BATCH_ENTRIES * problem.n / max(problem.data.size, 1) / problem.shape[0]
    return max(min(max(round(size), _LEAST_BATCH), problem.n // 2), 2)


def descend(
    problem: Problem,
    penalty: Penalty,
    start: np.ndarray,
    tol: float,
    loops: int,
    seed: int,
    steps: int = 0,
) -> Fit:
    """Self-tuned SARAH, until an anchor is within `tol` of stationarity."""
    model, size = _Model(problem, start, penalty), _batch_size(problem)
    steps = steps or max(problem.n // (2 * size), _LEAST_STEPS)
    sarah = SelfTunedSarah(model.groups, problem.n, size, steps, seed)
    for loop in range(loops + 1):
        before = model.weights
        sarah.optimizer.anchor(lambda _: model.backward(problem), [np.empty(1)])
        if not np.array_equal(before, model.weights):
            model.backward(problem)
        # Zero is stationary under some penalties, whatever the data.
        if loop == loops or (model.distance() <= tol and (loop > 1 or start.any())):
            break
        for _ in sarah.inner_loop(model.curvatures, problem.drawn, model.backward):
            pass
    return Fit(model.weights, model.distance(), loop)


def select(
    problem: Problem, zeros: float, steps: int, seed: int, dim: int | None = None
) -> np.ndarray:
    """Weights with this share of zeros, or of zero slices: soft latent top-k under a ramp."""
    share = Sparsity(zeros, softness=0.5)
    penalty = share if dim is None else Group(share, dim)
    model, size = _Model(problem, problem.zeros(), penalty), _batch_size(problem)
    sampler = ReshuffleSampler(np.ones(problem.n), size, steps=steps, seed=seed, **ALONE)
    lr = 1 / _smoothness(problem, size, seed)
    model.groups[0]["latent"] = True
    optimizer = ProxSGD_AS(model.groups, lr, momentum=0.9)
    ramp = Ramp(optimizer, round(_RAMP_SHARE * steps))
    for step, indices in enumerate(sampler):
        for group in optimizer.param_groups:
            group["lr"] = lr * (1 - step / steps)
        model.backward(problem.drawn(*indices.arrays))
        optimizer.step()
        ramp.step()
    return model.weights


def sampled(problem: Problem, size: int, seed: int) -> Problem:
    """About so many rows. They are drawn by the paper's L_i, so they hold most examples of a rare
    feature."""
    if problem.n <= 2 * size:
        return problem
    scores = problem.squared_norms(np.ones((1, problem.shape[1] + 1)))[:, 0] * problem.shares
    sampler = IndependentSampler(scores, size, seed=seed, uniform_mix=0.5, **ALONE)
    indices, weights = next(iter(sampler)).arrays
    return problem.drawn(indices[order := indices.argsort()], weights[order])


def _smoothness(problem: Problem, size: int, seed: int) -> float:
    """Of one batch's loss at most, by power iteration."""
    rng = np.random.default_rng(seed)
    batch = problem.rows(rng.choice(problem.n, size, replace=False))
    direction, length = rng.normal(size=(1, problem.shape[1] + 1)), 0.0
    for _ in range(10):
        direction = batch.sums(batch.logits(direction) * batch.shares[:, None] / size)
        direction /= (length := float(np.linalg.norm(direction))) or 1
    return max(length, 1) / 4 + problem.ridge.max()
