"""Sparse logistic regression through the public API, for the linear benchmarks."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit

import torch_proxas as px
from torch_proxas.experiments import load_binary

FILES = {
    "australian": "australian",
    "ijcnn1": "ijcnn1.bz2",
    "w8a": "w8a.bz2",
    "a9a": "a9a.bz2",
    "covtype": "covtype.libsvm.binary.scale.bz2",
    "covtype, raw": "covtype.libsvm.binary.bz2",
}
DECAYS = {"linear": lambda t: 1 - t, "cosine": lambda t: (1 + math.cos(math.pi * t)) / 2}


@functools.lru_cache(maxsize=1)
def load(folder: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    features, labels = load_binary(Path(folder) / FILES[name])
    return features.numpy(), labels.numpy()


def objective(a: np.ndarray, y: np.ndarray, x: np.ndarray, penalty: px.Penalty) -> float:
    return float(np.logaddexp(0, -y * (a @ x)).mean()) + float(penalty.value(torch.from_numpy(x)))


def sgd(a: np.ndarray, y: np.ndarray, penalty: px.Penalty, run: dict[str, Any]) -> np.ndarray:
    """ProxSGD with a decaying step and the closed-form gradient, from x = 0."""
    n, size, seed = len(y), run["batch"], run["seed"]
    norms = np.sqrt(np.einsum("ij,ij->i", a, a))
    sampler: Any = {
        "uniform": lambda: px.UniformSampler(n, size, seed=seed),
        "independent": lambda: px.IndependentSampler(norms, size, seed=seed),
        "shuffling": lambda: px.ReshuffleSampler(np.ones(n), size, seed=seed),
        "adaptive": lambda: px.ReshuffleSampler(
            norms / 2, size, smoothing=0.5, labels=y, seed=seed
        ),
    }[run["sampler"]]()
    x = torch.zeros(a.shape[1], dtype=torch.float64, requires_grad=True)
    weights = x.detach().numpy()
    optimizer = px.ProxSGD_AS([x], run["lr"], penalty, momentum=run.get("momentum", 0))
    loader = px.weighted_loader(torch.from_numpy(a), sampler)
    for epoch in range(run["passes"]):
        for step, (rows, draw) in enumerate(loader, epoch * len(loader)):
            progress = step / (run["passes"] * len(loader))
            optimizer.param_groups[0]["lr"] = run["lr"] * DECAYS[run["decay"]](progress)
            rows, indices = rows.numpy(), draw.indices.numpy()
            slopes = -y[indices] * expit(-y[indices] * (rows @ weights))
            x.grad = torch.from_numpy((slopes * draw.weights.numpy()) @ rows)
            optimizer.step()
            if run["sampler"] == "adaptive":
                sampler.update_scores(indices, np.abs(slopes) * norms[indices])
    return weights


def self_tuned(
    a: np.ndarray, y: np.ndarray, penalty: px.Penalty, run: dict[str, Any]
) -> np.ndarray:
    """SARAH with lr="auto", from x = 0, until `passes` evaluations per example are spent.

    Batches hold √n / 2 examples, and an inner loop draws half of the data.
    """
    n, size = len(y), math.ceil(math.sqrt(len(y)) / 2)
    options = {"steps": math.ceil(n / size / 2), "seed": run["seed"]}
    kind = px.IndependentSampler if "independent" in run["sampler"] else px.ReshuffleSampler
    sampler = kind(np.ones(n), size, **options, uniform_mix=0.3)
    x = torch.zeros(a.shape[1], dtype=torch.float64, requires_grad=True)
    weights, logits, left = x.detach().numpy(), np.empty(n), run["passes"] * n
    optimizer = px.ProxSARAH_AS([x], "auto", penalty)

    def backward(batch: Any) -> float:
        nonlocal left
        rows, indices, shares = batch[0].numpy(), *(part.numpy() for part in batch[1])
        left -= len(rows)
        logits[indices] = rows @ weights
        margins = y[indices] * logits[indices]
        x.grad = torch.from_numpy((-y[indices] * expit(-margins) * shares) @ rows)
        return np.logaddexp(0, -margins) @ shares

    inputs = torch.from_numpy(a)
    loader, everything = (px.weighted_loader(inputs, s) for s in (sampler, px.FullSampler(n, 8192)))
    while left >= n + 2 * size:
        optimizer.anchor(backward, everything)
        if "curvature" in run["sampler"]:
            scores = px.curvature_scores(inputs, torch.from_numpy(logits), optimizer.step_sizes(x))
            sampler.update_scores(torch.arange(n), scores)
        for batch in loader:
            if left >= 2 * len(batch[0]):
                optimizer.step(functools.partial(backward, batch))
    return weights


def l1_optimum(a: np.ndarray, y: np.ndarray, lam: float) -> float:
    """By proximal Newton steps, which share no code with our optimizers."""
    x, penalty = np.zeros(a.shape[1]), px.L1(lam)
    best = objective(a, y, x, penalty)
    while True:
        move = _newton_move(a, y, lam, x)
        tries = (x + move / 2**halvings for halvings in range(8))
        better = next((z for z in tries if objective(a, y, z, penalty) < best), None)
        if better is None:
            return best
        x, best = better, objective(a, y, better, penalty)


def _newton_move(a: np.ndarray, y: np.ndarray, lam: float, x: np.ndarray) -> np.ndarray:
    """L-BFGS-B minimises the quadratic model, over changes to the positive and negative parts."""
    chances = expit(-y * (a @ x))
    gradient = -(y * chances) @ a / len(y)
    hessian = (a.T * (chances * (1 - chances))) @ a / len(y)
    units = np.tile(np.maximum(np.diag(hessian), 1e-12) ** -0.5, 2)

    def move(change: np.ndarray) -> np.ndarray:
        return np.subtract(*np.split(change * units, 2))

    def model(change: np.ndarray) -> tuple[float, np.ndarray]:
        slope = gradient + hessian @ move(change)
        value = (gradient + slope) @ move(change) / 2 + lam * change @ units
        return value, units * (np.concatenate([slope, -slope]) + lam)

    bounds = [(low, None) for low in -np.concatenate([x, -x]).clip(0) / units]
    exact = {"ftol": 0, "gtol": 1e-13, "maxcor": 30}
    return move(minimize(model, 0 * units, jac=True, bounds=bounds, options=exact).x)
