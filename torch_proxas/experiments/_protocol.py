"""The paper's protocol, with our choices where it is silent."""

import math

import numpy as np
from torch import Tensor

import torch_proxas as px

from ._baselines import SSDCVR, VRSGD
from ._methods import Proximal
from ._problem import Problem
from ._study import Study

VARIANTS = {
    "australian": ("australian", "australian_scale"),
    "ijcnn1": ("ijcnn1",),
    "covtype": ("covtype", "covtype_scale"),
}
TASKS = (("paper", "l0"), ("paper", "lhalf"), ("logistic", "lhalf"))
# One for each task, such that the best solutions drop features but do not drop them all.
LAMBDAS = {
    "australian": (1e-2, 1e-2, 1e-1),
    "australian_scale": (1e-2, 1e-2, 1e-2),
    "ijcnn1": (3e-3, 1e-3, 3e-3),
    "covtype": (1e-2, 1e-2, 1e-1),
    "covtype_scale": (1e-3, 1e-3, 1e-3),
}
# Smallest first: it is the one reported if all diverge.
_STEPS = (1e-4, 1e-3, 0.01, 0.1, 1, 10)
_MUS = (10, 1, 0.1, 0.01, 1e-3)


def starting_point(features: Tensor) -> np.ndarray:
    """Random, with margins of about 0.1 on any scale. From 0, an l0 step often cannot move."""
    n, width = features.shape
    scales = features.norm(dim=0).numpy() / math.sqrt(n)
    draws = np.random.default_rng(0).standard_normal(width)
    return 0.1 * draws / (np.where(scales > 0, scales, 1) * math.sqrt(width))


def studies(problem: Problem, quick: bool) -> list[Study]:
    seeds = 2 if quick else 5
    # Small data needs more passes to make a comparable number of steps.
    budget = 4 if quick else 60 if problem.n < 10_000 else 15
    steps = [lr / _grid_shift(problem) for lr in _STEPS]
    ours = [{"lr": lr} for lr in steps]
    smoothed = [{"lr": lr, "mu": mu} for lr in steps for mu in _MUS]
    return [
        *(Study(method, ours, budget, seeds) for method in _proximal_methods(problem)),
        *(Study(method, smoothed, budget, seeds) for method in (SSDCVR(), VRSGD())),
    ]


def _grid_shift(problem: Problem) -> float:
    """On raw features the logistic loss, which is not the paper's, diverges on all of its grid."""
    if problem.loss == "paper":
        return 1
    return 10 ** max(0, math.floor(math.log10(px.theory.mean_smoothness(problem.smoothness))) - 1)


def _proximal_methods(problem: Problem) -> list[Proximal]:
    """Sizes from the corollaries, whose ε is free.

    ε is set so that uniform sampling has b = √n for SGD and B = n / 4 for SPIDER. At the same ε,
    the corollaries divide both by the predicted gain for independent sampling.
    """
    n, root = problem.n, math.ceil(math.sqrt(problem.n))
    gains = {"uniform": 1.0, "independent": px.theory.predicted_gain(problem.gradient_bounds)}
    methods = [Proximal("SGD", name, math.ceil(root / gain)) for name, gain in gains.items()]
    methods += [Proximal("SARAH", name, root, root, n) for name in gains]
    for name, gain in gains.items():
        anchor = math.ceil(n / 4 / gain)
        size = math.ceil(math.sqrt(anchor))
        methods.append(Proximal("SPIDER", name, size, size, anchor))
    return methods
