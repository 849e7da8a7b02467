"""Probabilities, samplers, the loader and importance scores."""

from .._core._draw import Draw
from ._base import Sampler
from ._curvature import curvature_scores
from ._gain import SamplingGain, sampling_gain
from ._independent import ApproxIndependentSampler, IndependentSampler
from ._loader import WeightedDataset, weighted_loader
from ._plain import FullSampler, UniformSampler
from ._probabilities import optimal_probabilities
from ._reshuffle import ReshuffleSampler
from ._scores import gradient_norms, logit_scores, smoothness_estimates

__all__ = [
    "ApproxIndependentSampler",
    "Draw",
    "FullSampler",
    "IndependentSampler",
    "ReshuffleSampler",
    "Sampler",
    "SamplingGain",
    "UniformSampler",
    "WeightedDataset",
    "curvature_scores",
    "gradient_norms",
    "logit_scores",
    "optimal_probabilities",
    "sampling_gain",
    "smoothness_estimates",
    "weighted_loader",
]
