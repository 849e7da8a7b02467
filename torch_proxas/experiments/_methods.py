"""Train the linear classifier with our optimizers and samplers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import torch_proxas as px

from ._problem import Problem
from ._trace import Trace

OPTIMIZERS = {"SGD": px.ProxSGD_AS, "SARAH": px.ProxSARAH_AS, "SPIDER": px.ProxSPIDER_AS}
_FULL_BATCH = 1 << 13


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
        optimizer: Any = OPTIMIZERS[self.optimizer]([model.x], lr, problem.penalty)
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
                optimizer.anchor(model.backward, model.batches(anchors))
            for batch in model.batches(sampler):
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


class _Model:
    """The weights, with the closed-form gradient as the optimizer's closure."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self.x = torch.tensor(trace.problem.start, requires_grad=True)
        self.weights = self.x.detach().numpy()

    def batches(self, sampler: px.Sampler) -> Iterator[Any]:
        problem = self._trace.problem
        for _, draw in px.weighted_loader(torch.empty(problem.n, 0), sampler):
            yield *problem.rows(draw.indices.numpy()), draw

    def backward(self, batch: Any) -> None:
        features, labels, draw = batch
        self._slopes = self._trace.slopes(features, labels, self.weights)
        self.x.grad = torch.from_numpy((self._slopes * draw.weights.numpy()) @ features)

    def report_gradient_norms(self, sampler: Any, draw: px.Draw) -> None:
        """The last gradients' norms come free: |slope_i| · ‖a_i‖."""
        indices = draw.indices.numpy()
        norms = np.abs(self._slopes) * self._trace.problem.row_norms[indices]
        # A diverged run is reported by the trace, not by the sampler.
        sampler.update_scores(indices, np.nan_to_num(norms))
