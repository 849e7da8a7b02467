"""The constants of Assumption 1, and what a sampler makes of them."""

import math
from typing import Any

import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from .._core._checks import real
from ..sampling import Sampler
from ..sampling._probabilities import as_vector


def _paper_curvature(label: int) -> float:
    """max |d²/dz² (1 - label · σ(z))²|, found at the critical points of a quartic in σ."""
    s = Polynomial([0, 1])
    # d/dz = σ (1 - σ) d/dσ
    first = ((1 - label * s) ** 2).deriv() * s * (1 - s)
    second: Any = first.deriv() * s * (1 - s)
    return max(abs(float(second(root))) for root in second.deriv().roots().real if 0 < root < 1)


# For each loss, the largest |first derivative| and |second derivative| at labels +1 and -1.
_BOUNDS = {
    "paper": ((8 / 27, 4 / (3 * math.sqrt(3))), (_paper_curvature(1), _paper_curvature(-1))),
    "logistic": ((1.0, 1.0), (0.25, 0.25)),
}


def vector(name: str, values: Any) -> Tensor:
    return torch.from_numpy(as_vector(name, values))


def linear_constants(
    features: Tensor, labels: Tensor, loss: str = "paper", *, radius: float = math.inf
) -> tuple[Tensor, Tensor]:
    """G_i ≥ ‖∇f_i‖ and the smoothness L_i of a linear model, with z = a_iᵀx.

    | loss | f_i | G_i / ‖a_i‖ | L_i / ‖a_i‖² |
    | --- | --- | --- | --- |
    | `"paper"`, y = +1 | (1 - σ(z))² | 8/27 | 0.15406 |
    | `"paper"`, y = -1 | (1 + σ(z))² | 4/(3√3) | 0.30837 |
    | `"logistic"` | log(1 + exp(-y z)) | 1 | 1/4 |
    | `"squared"` | (z - y)² / 2 | radius · ‖a_i‖ + abs(y) | 1 |

    Args:
        features: One row a_i per example, dense or sparse.
        labels: ±1, or any numbers for the squared loss.
        loss: A name from the table.
        radius: A bound on ‖x‖. Without one, the squared loss has G_i = inf.

    Examples:
        >>> G, L = px.theory.linear_constants(torch.tensor([[3.0, 4.0]]), torch.ones(1), "logistic")
        >>> G.item(), L.item()
        (5.0, 6.25)
    """
    features, labels = (torch.as_tensor(x, device="cpu") for x in (features, labels))
    if features.ndim != 2 or labels.shape != features.shape[:1]:
        raise ValueError(
            f"expected an n × d matrix and n labels, got shapes {tuple(features.shape)} "
            f"and {tuple(labels.shape)}"
        )
    norms = _row_norms(features)
    if loss == "squared":
        reach = real("radius", radius, finite=False) * norms + labels.abs()
        return torch.where(norms > 0, norms * reach, 0.0), norms.square()
    if loss not in _BOUNDS:
        raise ValueError(f"loss must be 'paper', 'logistic' or 'squared', got {loss!r}")
    if not (labels.abs() == 1).all():
        raise ValueError(f"the {loss} loss needs labels -1 and +1; map 0/1 with 2 * labels - 1")
    slope, curvature = norms.new_tensor(_BOUNDS[loss])[:, (labels < 0).long()]
    return slope * norms, curvature * norms.square()


def _row_norms(features: Tensor) -> Tensor:
    if features.layout == torch.strided:
        return torch.linalg.vector_norm(features.double(), dim=1)
    entries = features.to_sparse_coo().coalesce()
    squares = torch.zeros(features.shape[0], dtype=torch.float64, device="cpu")
    return squares.index_add_(0, entries.indices()[0], entries.values().double().square()).sqrt()


def mean_smoothness(smoothness: Any) -> float:
    """L̃ = Σ L_i / n, the smoothness of the mean loss.

    Examples:
        >>> px.theory.mean_smoothness([1.0, 3.0])
        2.0
    """
    return float(vector("smoothness", smoothness).mean())


def variance_constant(sampler: Sampler, constants: Any) -> float:
    """Σ v_i c_i² / (p_i n²): the paper's Q for c = L, and Q' for c = G and the anchor's sampler.

    By Lemma D.1 it bounds the variance of a batch's estimate of the mean of vectors of norm c_i.

    Examples:
        >>> px.theory.variance_constant(px.IndependentSampler([1, 1], batch_size=1), [2.0, 2.0])
        2.0
    """
    c, p = vector("constants", constants), sampler.probabilities
    if c.shape != p.shape:
        raise ValueError(f"got {len(c)} constants for {len(p)} examples; give one for each")
    return float((sampler.variance_factors * c.square() / p).sum()) / len(p) ** 2


def predicted_gain(constants: Any) -> float:
    """n Σ c_i² / (Σ c_i)², the most that independent sampling gains over uniform in the bounds.

    Examples:
        >>> round(px.theory.predicted_gain([1.0, 3.0]), 6)
        1.25
    """
    c = vector("constants", constants)
    if not c.any():
        return 1.0
    c = c / c.max()
    return float(c.square().mean() / c.mean().square())
