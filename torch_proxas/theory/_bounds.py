"""The theorems: step sizes, and bounds on the mean of dist(0, ∂̂F)² over the iterates."""

from typing import Any

from .._core._checks import integer, real
from ..sampling import Sampler
from ._constants import mean_smoothness, variance_constant


def positive_mean(smoothness: Any) -> float:
    return real("the mean of smoothness", mean_smoothness(smoothness), above=0)


def sgd_factors(smoothness: Any, lr: float) -> tuple[float, float]:
    """The C_1 and C_2 of the ProxSGD theorem."""
    mean = positive_mean(smoothness)
    u = mean * real("lr", lr, above=0)
    if u >= 0.5:
        raise ValueError(f"the theorem needs lr below 1 / (2 L̃) = {0.5 / mean:.3g}, got {lr:g}")
    return (1 + 4 * u - 2 * u**2) / (u - 2 * u**2), (2 + 4 * u + 4 * u**2) / (lr * (1 - 2 * u))


def sgd_step_size(smoothness: Any) -> float:
    """1 / (4 L̃), the middle of the range 0 < η < 1 / (2 L̃) that the ProxSGD theorem allows.

    Examples:
        >>> px.theory.sgd_step_size([1.0, 3.0])
        0.125
    """
    return 1 / (4 * positive_mean(smoothness))


def recursive_step_size(sampler: Sampler, smoothness: Any) -> float:
    """η = 1 / (4 L̃ + 2 m Q / L̃) for SARAH and SPIDER, with m = len(sampler).

    Examples:
        >>> px.theory.recursive_step_size(px.IndependentSampler([1, 1], 1), [2.0, 2.0])
        0.08333333333333333
    """
    mean = positive_mean(smoothness)
    return 1 / (4 * mean + 2 * len(sampler) * variance_constant(sampler, smoothness) / mean)


def sgd_bound(
    sampler: Sampler, gradient_bounds: Any, smoothness: Any, *, lr: float, steps: int, gap: float
) -> float:
    """C_1 Σ v_i G_i² / (p_i n²) + C_2 Δ / T, after T = `steps` steps from Δ = F(x_1) - F* = `gap`.

    With u = L̃ η, C_1 = (1 + 4u - 2u²) / (u - 2u²) and C_2 = (2 + 4u + 4u²) / (η (1 - 2u)). For
    `UniformSampler` this is the paper's corollary. For `IndependentSampler` it is that corollary
    before it drops the negative term -C_1 Σ G_i² / n², the sum over examples with p_i < 1.

    Examples:
        >>> exact = px.UniformSampler(2, batch_size=2)
        >>> px.theory.sgd_bound(exact, [1, 1], [1, 1], lr=0.25, steps=13, gap=1.0)
        2.0
    """
    c1, c2 = sgd_factors(smoothness, lr)
    noise = variance_constant(sampler, gradient_bounds)
    return c1 * noise + c2 * real("gap", gap) / integer("steps", steps, 1)


def sarah_bound(sampler: Sampler, smoothness: Any, *, steps: int, gap: float) -> float:
    """(24 L̃ + 4 m Q / L̃) Δ / T, after T = m J = `steps` steps at `recursive_step_size`.

    Examples:
        >>> px.theory.sarah_bound(px.IndependentSampler([1, 1], 1), [2, 2], steps=8, gap=1.0)
        7.0
    """
    mean = positive_mean(smoothness)
    rate = 24 * mean + 4 * len(sampler) * variance_constant(sampler, smoothness) / mean
    return rate * real("gap", gap) / integer("steps", steps, 1)


def spider_bound(
    sampler: Sampler,
    anchor_sampler: Sampler,
    gradient_bounds: Any,
    smoothness: Any,
    *,
    steps: int,
    gap: float,
) -> float:
    """`sarah_bound` + 2 Q', the price of a sampled anchor.

    Examples:
        >>> sampler = px.IndependentSampler([1, 1], 1)
        >>> px.theory.spider_bound(sampler, sampler, [1, 1], [2, 2], steps=8, gap=1.0)
        8.0
    """
    anchor_noise = variance_constant(anchor_sampler, gradient_bounds)
    return sarah_bound(sampler, smoothness, steps=steps, gap=gap) + 2 * anchor_noise
