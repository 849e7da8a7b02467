"""Train the linear classifier with our optimizers and samplers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_proxas as px

from .._linear._self_tuned import SelfTunedSarah
from ._problem import Problem
from ._trace import Trace

OPTIMIZERS = {"SGD": px.ProxSGD_AS, "SARAH": px.ProxSARAH_AS, "SPIDER": px.ProxSPIDER_AS}
_FULL_BATCH, _LEAST_INNER_STEPS = 1 << 13, 10


@dataclass(frozen=True)
class Proximal:
    """An optimizer under `uniform`, `independent`, `shuffled` or `reshuffled` sampling."""

    optimizer: str
    sampling: str
    batch_size: int
    inner_steps: int | None = None
    anchor_size: int = 0

    @property
    def name(self) -> str:
        return f"{self.optimizer} {self.sampling}"

    def __call__(self, trace: Trace, seed: int, lr: float) -> np.ndarray:
        problem = trace.problem
        model = _Model(trace)
        optimizer: Any = OPTIMIZERS[self.optimizer](model.groups, lr)
        recursive = self.optimizer != "SGD"
        scores = problem.smoothness if recursive else problem.gradient_bounds
        sampler = self._sampler(problem, scores, self.batch_size, self.inner_steps, 2 * seed)
        anchors: px.Sampler = px.FullSampler(problem.n, _FULL_BATCH)
        anchor_cost = problem.n if recursive else 0
        if self.optimizer == "SPIDER":
            anchor_cost = self.anchor_size
            anchors = self._sampler(problem, problem.gradient_bounds, anchor_cost, 1, 2 * seed + 1)
        step_cost = self.batch_size * (2 if recursive else 1)
        while trace.affords(anchor_cost + step_cost):
            if recursive:
                optimizer.anchor(model.backward, problem.batches(anchors))
            for batch in problem.batches(sampler):
                optimizer.step(lambda: model.backward(batch))  # noqa: B023
                if self.sampling == "reshuffled":
                    model.report_gradient_norms(sampler, batch[2])
                trace.stepped(lambda: model.weights)
                if not trace.affords(step_cost):
                    break
        return model.weights

    def _sampler(
        self, problem: Problem, scores: torch.Tensor, size: int, steps: int | None, seed: int
    ) -> px.Sampler:
        options: dict[str, Any] = {"steps": steps, "seed": seed}
        if self.sampling == "uniform":
            return px.UniformSampler(problem.n, size, **options)
        if self.sampling == "independent":
            return px.IndependentSampler(scores, size, **options)
        if self.sampling == "shuffled":
            return px.ReshuffleSampler(torch.ones(problem.n), size, **options)
        return px.ReshuffleSampler(scores, size, smoothing=0.5, labels=problem.labels, **options)


@dataclass(frozen=True)
class SelfTuned:
    """SARAH with lr="auto", on reshuffled batches that follow each example's curvature."""

    batch_size: int
    name: str = "SARAH self-tuned"
    self_tuned: bool = True

    def __call__(self, trace: Trace, seed: int, lr: float) -> np.ndarray:
        """`lr` is a factor on the steps that it finds."""
        problem, size, model = trace.problem, self.batch_size, _Model(trace)
        n, steps = problem.n, max(math.ceil(problem.n / size / 2), _LEAST_INNER_STEPS)
        sarah = SelfTunedSarah(model.groups, n, size, steps, seed)
        for group in sarah.optimizer.param_groups:
            group["lr"] = lr
        everything, logits = px.FullSampler(n, _FULL_BATCH), np.empty(n)

        def backward(batch: Any) -> float:
            model.backward(batch)
            _, labels, draw = batch
            logits[draw.indices.numpy()] = model.logits
            return problem.losses(model.logits, labels) @ draw.weights.numpy()

        def curvatures(steps: np.ndarray) -> Tensor:
            return px.curvature_scores(
                problem.inputs, *map(torch.from_numpy, (logits, steps))
            ).nan_to_num()

        sarah.optimizer.anchor(backward, problem.batches(everything))
        # Only an anchor can tell whether the last steps did harm, so one is always kept in hand.
        cost = 2 * size + (n if trace.affords(2 * size + n) else 0)
        while trace.affords(cost):
            for _ in sarah.inner_loop(curvatures, problem.drawn, backward):
                trace.stepped(lambda: model.weights)
                if not trace.affords(cost):
                    break
            if trace.affords(n):
                sarah.optimizer.anchor(backward, problem.batches(everything))
        return model.weights


class _Model:
    """The weights, with the closed-form gradient as the optimizer's closure."""

    def __init__(self, trace: Trace) -> None:
        problem = trace.problem
        self._trace, self.weights = trace, problem.start.copy()
        self._parts = [slice(problem.penalised)]
        self._parts += [slice(-1, None)] * (problem.penalised < len(self.weights))
        self.params = [torch.from_numpy(self.weights[p]).requires_grad_() for p in self._parts]
        self.groups: list[dict[str, Any]] = [{"params": [p]} for p in self.params]
        self.groups[0]["prox"] = problem.penalty

    def backward(self, batch: Any) -> None:
        features, labels, draw = batch
        self.logits = self._trace.logits(features, self.weights)
        self._slopes = self._trace.problem.slopes(self.logits, labels)
        gradient = (self._slopes * draw.weights.numpy()) @ features
        for p, part in zip(self.params, self._parts, strict=True):
            p.grad = torch.from_numpy(gradient[part])

    def report_gradient_norms(self, sampler: Any, draw: px.Draw) -> None:
        """The last gradients' norms come free: |slope_i| · ‖a_i‖."""
        indices = draw.indices.numpy()
        norms = np.abs(self._slopes) * self._trace.problem.row_norms[indices]
        # A diverged run is reported by the trace, not by the sampler.
        sampler.update_scores(indices, np.nan_to_num(norms))
