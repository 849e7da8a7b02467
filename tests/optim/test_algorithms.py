"""Algorithms 1 to 3 against a NumPy transcription."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from torch.utils.data import TensorDataset

import torch_proxas as px
from tests.support import OURS

N, LR, LAM = 12, 0.3, 0.01
RNG = np.random.default_rng(0)
A, Y, START = RNG.normal(size=(N, 6)), RNG.choice([-1.0, 1.0], N), 0.3 * RNG.normal(size=6)
SCORES = (A**2).sum(1)


def half(x):
    y = np.zeros_like(x)
    for j in np.flatnonzero(abs(x) > 1.5 * (LR * LAM) ** (2 / 3)):
        y[j] = np.sign(x[j]) * np.roots([1, 0, -abs(x[j]), LR * LAM / 2]).real.max() ** 2
    return y


PROXES = {
    "l0": (px.L0(LAM), lambda x: x * (x**2 > 2 * LR * LAM)),
    "lhalf": (px.LHalf(LAM), half),
    "l1": (px.L1(LAM), lambda x: np.sign(x) * np.maximum(abs(x) - LR * LAM, 0)),
    "own": (lambda x, step: x / (1 + step), lambda x: x / (1 + LR)),
}
SAMPLERS = {
    "uniform": lambda size, **options: px.UniformSampler(N, size, **options),
    "independent": lambda size, **options: px.IndependentSampler(SCORES, size, **options),
    "approximate": lambda size, **options: px.ApproxIndependentSampler(SCORES, size, **options),
    "reshuffle": lambda size, **options: px.ReshuffleSampler(SCORES, size, **options),
    "full": lambda size, **options: px.FullSampler(N, N),
}


def estimate(x, sampler, t):
    draw, p, total = sampler.draw(t), sampler.probabilities.numpy(), np.zeros(6)
    for i in draw.indices[draw.weights > 0].tolist():
        s = 1 / (1 + np.exp(-A[i] @ x))
        total += -2 * Y[i] * (1 - Y[i] * s) * s * (1 - s) * A[i] / (N * p[i])
    return total


def transcription(kind, inner, outer, prox, loops):
    x, t = START, 0
    for j in range(loops):
        v, before = estimate(x, outer, j), x
        for _ in range(len(inner)):
            g = estimate(x, inner, t)
            v = g if kind == "sgd" else g - estimate(before, inner, t) + v
            x, before, t = prox(x - LR * v), x, t + 1
            yield x


@pytest.mark.parametrize("kind", OURS)
@pytest.mark.parametrize("sampling", SAMPLERS)
@pytest.mark.parametrize("penalty", PROXES)
def test_step_for_step(kind, sampling, penalty, float64):
    data, x = (
        TensorDataset(torch.tensor(A), torch.tensor(Y)),
        torch.tensor(START, requires_grad=True),
    )
    inner = SAMPLERS[sampling](1, steps=8, seed=1)
    outer = SAMPLERS[sampling](6, steps=1, seed=2) if kind == "spider" else px.FullSampler(N, N)
    expected = transcription(kind, inner, outer, PROXES[penalty][1], 3)
    optimizer, empty = OURS[kind]([x], LR, PROXES[penalty][0]), 0

    def backward(batch):
        (a, y), draw = batch
        draw.mean((1 - y * torch.sigmoid(a @ x)) ** 2).backward()

    for _ in range(3):
        if kind != "sgd":
            batches = outer if kind == "spider" else px.FullSampler(N, 5)
            optimizer.anchor(backward, px.weighted_loader(data, batches))
        for batch in px.weighted_loader(data, inner):
            optimizer.step(lambda batch=batch: backward(batch))
            np.testing.assert_allclose(x.detach(), next(expected), rtol=0, atol=1e-9)
            empty += not batch[1].weights.any()
    assert empty or sampling not in ("independent", "approximate")


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Inconsistent values")
def test_sarah_reaches_scikit_learns_optimum(float64):
    a = torch.randn(200, 10)
    y = (a[:, 0] - a[:, 1] + 2 * torch.randn(200)).sign()
    peer = LogisticRegression(
        penalty="l1", C=1 / (200 * 0.02), solver="liblinear", fit_intercept=False, tol=1e-12
    )
    optimum = torch.tensor(peer.fit(a.numpy(), y.numpy()).coef_[0])
    data, x = TensorDataset(a, y), torch.zeros(10, requires_grad=True)
    loader = px.weighted_loader(data, px.IndependentSampler(a.square().sum(1), 20))
    optimizer = px.ProxSARAH_AS([x], 0.8, px.L1(0.02))

    def backward(batch):
        (features, labels), draw = batch
        draw.mean(F.softplus(-labels * (features @ x))).backward()

    for _ in range(40):
        optimizer.anchor(backward, px.weighted_loader(data, px.FullSampler(200, 64)))
        for batch in loader:
            optimizer.step(lambda batch=batch: backward(batch))
    torch.testing.assert_close(x.detach(), optimum, rtol=0, atol=1e-6)
    assert torch.equal(x == 0, optimum == 0) and (x == 0).any()
