"""The corollaries: batch sizes and evaluation counts for E dist(0, ∂̂F) ≤ ε."""

import math
from dataclasses import dataclass
from typing import Any

from .._core._checks import real
from ._bounds import positive_mean, sgd_factors
from ._constants import vector


@dataclass(frozen=True)
class Complexity:
    """What a corollary prescribes, unrounded. Sizes above n mean the whole data set.

    Attributes:
        batch_size: b, which for SARAH and SPIDER is also the inner length m.
        anchor_size: n for SARAH, B for SPIDER, 0 for SGD.
        steps: The number of proximal steps.
        evaluations: The count that the corollary prints.
        evaluations_made: What those steps and anchors cost at two gradients per example in a
            recursive step. For SARAH and SPIDER it is three times `evaluations`.

    Examples:
        >>> px.theory.sarah_complexity([1.0] * 100, "uniform", epsilon=1.0, gap=1.0).batch_size
        10.0
    """

    batch_size: float
    anchor_size: float
    steps: float
    evaluations: float
    evaluations_made: float


def _moment(name: str, constants: Any, sampling: str) -> float:
    """Σ c² / n under uniform sampling; (Σ c / n)² under independent sampling with no p_i at 1."""
    c = vector(name, constants)
    if sampling not in ("uniform", "independent"):
        raise ValueError(f"sampling must be 'uniform' or 'independent', got {sampling!r}")
    return float(c.square().mean() if sampling == "uniform" else c.mean().square())


def _recursive_steps(smoothness: Any, sampling: str, epsilon: float, gap: float) -> float:
    mean = positive_mean(smoothness)
    rate = 24 * mean + 4 * _moment("smoothness", smoothness, sampling) / mean
    return rate * real("gap", gap) / real("epsilon", epsilon, above=0) ** 2


def sgd_complexity(
    gradient_bounds: Any, smoothness: Any, sampling: str, *, lr: float, epsilon: float, gap: float
) -> Complexity:
    """b = 2 C_1 M / ε² and T = 2 C_2 Δ / ε², with the C of `sgd_bound`.

    M is Σ G_i² / n for `sampling="uniform"`, and (Σ G_i / n)² for `"independent"`.

    Examples:
        >>> px.theory.sgd_complexity([1], [1], "uniform", lr=0.25, epsilon=1, gap=1).evaluations
        1560.0
    """
    c1, c2 = sgd_factors(smoothness, lr)
    scale = 2 / real("epsilon", epsilon, above=0) ** 2
    size = scale * c1 * _moment("gradient_bounds", gradient_bounds, sampling)
    steps = scale * c2 * real("gap", gap)
    return Complexity(size, 0.0, steps, size * steps, size * steps)


def sarah_complexity(smoothness: Any, sampling: str, *, epsilon: float, gap: float) -> Complexity:
    """b = m = √n, and √n (24 L̃ + 4 M / L̃) Δ / ε² evaluations.

    M is Σ L_i² / n for `sampling="uniform"`, and L̃² for `"independent"`. The printed count leaves
    out the anchors, which the theorem that it comes from includes.

    Examples:
        >>> px.theory.sarah_complexity([1.0] * 100, "uniform", epsilon=1.0, gap=1.0).evaluations
        280.0
    """
    steps, n = _recursive_steps(smoothness, sampling, epsilon, gap), len(smoothness)
    size = math.sqrt(n)
    return Complexity(size, float(n), steps, size * steps, 3 * size * steps)


def spider_complexity(
    gradient_bounds: Any, smoothness: Any, sampling: str, *, epsilon: float, gap: float
) -> Complexity:
    """B = 2 M' / ε², b = m = √B, and 2 √B (24 L̃ + 4 M / L̃) Δ / ε² evaluations.

    M is as in `sarah_complexity`, and M' is the same moment of G. These are the printed values;
    at them `spider_bound` guarantees 1.5 ε², not ε², because 2 Q' alone may reach ε².

    Examples:
        >>> px.theory.spider_complexity([2], [1], "uniform", epsilon=0.5, gap=1).anchor_size
        32.0
    """
    steps = 2 * _recursive_steps(smoothness, sampling, epsilon, gap)
    anchor = 2 * _moment("gradient_bounds", gradient_bounds, sampling) / epsilon**2
    size = math.sqrt(anchor)
    return Complexity(size, anchor, steps, size * steps, 3 * size * steps)
