"""Sparse logistic regression through the public API, for the two linear benchmarks."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import expit

import torch_proxas as px
from torch_proxas.experiments import load_binary

FILES = {
    "ijcnn1": "ijcnn1.bz2",
    "w8a": "w8a.bz2",
    "a9a": "a9a.bz2",
    "covtype": "covtype.libsvm.binary.scale.bz2",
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
