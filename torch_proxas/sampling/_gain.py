"""Tell in advance whether importance sampling will pay."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._core._checks import integer
from .._core._tensors import widened
from ._per_example import MEMORY, ExampleGradients, Weights, example_norms
from ._probabilities import optimal_probabilities
from ._reduction import Loss


@dataclass(frozen=True)
class SamplingGain:
    """What `sampling_gain` found. Print it for advice.

    Attributes:
        variance_ratio: A uniform batch's gradient variance over an importance-sampled one's.
        predicted: n Σ G_i² / (Σ G_i)², the paper's gain with G_i the present gradient norms.
        scores: Those norms, ready for a sampler.

    Examples:
        >>> px.SamplingGain(1.1, 1.2, torch.ones(3))
        SamplingGain(1.10 times less variance; the paper predicts 1.20: plain shuffling is enough)
    """

    variance_ratio: float
    predicted: float
    scores: Tensor

    def __repr__(self) -> str:
        advice = "try ReshuffleSampler" if self.variance_ratio >= 2 else "plain shuffling is enough"
        return (
            f"SamplingGain({self.variance_ratio:.2f} times less variance; "
            f"the paper predicts {self.predicted:.2f}: {advice})"
        )


def sampling_gain(
    model: nn.Module, loss_fn: Loss, dataset: Any, batch_size: int = 1, *, memory: int = MEMORY
) -> SamplingGain:
    """How much importance sampling would cut the gradient variance at the present weights.

    It compares `UniformSampler` with `IndependentSampler` on exact gradient norms. Gradients
    differ most late in training, so call it on a partly trained model; a `Subset` of a few
    thousand examples will do. Other arguments are those of `gradient_norms`.

    Examples:
        >>> data = torch.utils.data.TensorDataset(torch.eye(100), torch.arange(100.0) ** 4)
        >>> gain = px.sampling_gain(torch.nn.Linear(100, 1, bias=False), lambda o, y: o * y, data)
        >>> round(gain.predicted, 1)
        2.8
    """
    n = len(dataset)
    size = integer("batch_size", batch_size, 1, n)
    norms = []
    total: Weights = {}
    gradients = ExampleGradients(model, loss_fn)
    for x, y in gradients.chunks(dataset, integer("memory", memory, 1)):
        chunk = gradients(x, y)
        norms.append(example_norms(chunk))
        total = {k: widened(g).sum(dim=0) + total.get(k, 0) for k, g in chunk.items()}
    scores = torch.cat(norms)
    p, squares = optimal_probabilities(scores, size), scores.square()
    mean_square = sum(float(g.square().sum()) for g in total.values()) / n**2
    uniform = (n - size) / max(n - 1, 1) / size * max(float(squares.mean()) - mean_square, 0)
    weighted = float(((1 / p - 1) * squares).sum()) / n**2
    if not scores.any() or weighted == 0:
        return SamplingGain(1.0 if uniform == 0 else math.inf, 1.0, scores)
    return SamplingGain(uniform / weighted, float(squares.mean() / scores.mean() ** 2), scores)
