"""From scores to inclusion probabilities."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core._checks import integer


def as_vector(name: str, values: Any) -> np.ndarray:
    """A private float64 copy of one finite, non-negative number per example."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().double().numpy()
    vector = np.array(values, dtype=np.float64)
    if vector.ndim != 1 or vector.size == 0:
        raise ValueError(
            f"{name} must be a non-empty 1-D sequence with one number per example, "
            f"got shape {vector.shape}"
        )
    if not (vector.min() >= 0 and vector.max() < np.inf):
        bad = int(np.flatnonzero(~(np.isfinite(vector) & (vector >= 0)))[0])
        raise ValueError(
            f"{name} must be finite and non-negative, but entry {bad} is {vector[bad]}; "
            "use magnitudes such as gradient norms, and check that training has not diverged"
        )
    return vector


def as_probabilities(values: Any) -> np.ndarray:
    """A private copy of the probabilities of a proper sampling."""
    p = as_vector("probabilities", values)
    if p.min() <= 0 or p.max() > 1:
        raise ValueError(
            f"probabilities must be in (0, 1], got {p.min():g} to {p.max():g}; "
            "optimal_probabilities(scores, batch_size) makes them from scores"
        )
    return p


def solve_probabilities(scores: np.ndarray, batch_size: float) -> np.ndarray:
    n = scores.size
    if batch_size == n or scores.max() == 0:
        return np.full(n, batch_size / n)
    p = np.maximum(scores, scores.min(where=scores > 0, initial=np.inf))
    p /= p.max()
    np.maximum(p, 1e-290, out=p)
    scale = batch_size / p.sum()
    if scale > 1:
        # At most b examples are clipped, so only the b largest need sorting.
        rest = n - math.ceil(batch_size)
        parted = np.partition(p, rest)
        top = np.sort(parted[rest:])
        unclipped_mass = batch_size - np.arange(top.size)[::-1]
        scales = unclipped_mass / (parted[:rest].sum() + top.cumsum())
        scale = scales[np.flatnonzero(scales * top <= 1).max(initial=0)]
    p *= scale
    return np.minimum(p, 1, out=p)


def optimal_probabilities(scores: Any, batch_size: int) -> Tensor:
    """The p that minimises Σ score_i² / p_i subject to Σ p_i = batch_size and p_i ≤ 1.

    That is p_i = min(1, c · score_i), as a float64 tensor in the order of `scores`. A zero score
    is raised to the smallest positive one, so that every example can be drawn.

    Examples:
        >>> px.optimal_probabilities([1, 100, 3], batch_size=2)
        tensor([0.2500, 1.0000, 0.7500], dtype=torch.float64)
    """
    vector = as_vector("scores", scores)
    size = integer("batch_size", batch_size, 1, vector.size)
    return torch.from_numpy(solve_probabilities(vector, size))
