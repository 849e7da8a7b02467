import math

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import TensorDataset

import torch_proxas as px
from tests.support import OURS
from torch_proxas import theory

pytestmark = pytest.mark.usefixtures("float64")
LOSSES = {
    "paper": lambda z, y: (1 - y * torch.sigmoid(z)) ** 2,
    "logistic": lambda z, y: F.softplus(-y * z),
    "squared": lambda z, y: (z - y) ** 2 / 2,
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("label", [-1.0, 1.0])
def test_constants_are_the_suprema_of_the_derivatives(loss, label):
    z = torch.linspace(-15, 15, 300_001, requires_grad=True)
    (first,) = torch.autograd.grad(LOSSES[loss](z, label).sum(), z, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), z)
    expected = [5 * first.detach().abs().max()[None], 25 * second.abs().max()[None]]
    for row in (torch.tensor([[3.0, 4.0]]), torch.tensor([[3.0, 4.0]]).to_sparse()):
        found = theory.linear_constants(row, torch.tensor([label]), loss, radius=3)
        torch.testing.assert_close(list(found), expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("kind", OURS)
@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("penalty", [px.L0(1e-4), px.LHalf(1e-3), px.MCP(1e-2)], ids=repr)
def test_measured_stationarity_stays_under_the_bounds(kind, independent, penalty):
    a = torch.randn(40, 5) * (0.5 + torch.rand(40, 1))
    y, x = a[:, 0].sign(), torch.full((5,), -0.3, requires_grad=True)
    bounds, smoothness = theory.linear_constants(a, y, "logistic")

    def sampler(scores, size, steps):
        if independent:
            return px.IndependentSampler(scores, size, steps=steps)
        return px.UniformSampler(40, size, steps=steps)

    def mean_loss():
        return LOSSES["logistic"](a @ x, y).mean()

    def backward(batch):
        (features, labels), draw = batch
        draw.mean(LOSSES["logistic"](features @ x, labels)).backward()

    inner = sampler(bounds, 39, 6) if kind == "sgd" else sampler(smoothness, 6, 6)
    outer = sampler(bounds, 38, 1) if kind == "spider" else px.FullSampler(40, 40)
    lr = (
        theory.sgd_step_size(smoothness)
        if kind == "sgd"
        else theory.recursive_step_size(inner, smoothness)
    )
    # F* ≥ 0, so this gap is an upper bound.
    run = {"steps": 600, "gap": float((mean_loss() + penalty.value(x)).detach())}
    bound = {
        "sgd": lambda: theory.sgd_bound(inner, bounds, smoothness, lr=lr, **run),
        "sarah": lambda: theory.sarah_bound(inner, smoothness, **run),
        "spider": lambda: theory.spider_bound(inner, outer, bounds, smoothness, **run),
    }[kind]()
    optimizer, squares = OURS[kind]([x], lr, penalty), []
    for _ in range(100):
        if kind != "sgd":
            optimizer.anchor(backward, px.weighted_loader(TensorDataset(a, y), outer))
        for batch in px.weighted_loader(TensorDataset(a, y), inner):
            optimizer.step(lambda batch=batch: backward(batch))
            squares.append(
                theory.stationarity(x, torch.autograd.grad(mean_loss(), x), penalty) ** 2
            )
    # The first iterate is above the bound, so an optimizer that stood still would fail.
    assert sum(squares) / 600 < bound < squares[0]


@pytest.mark.parametrize("sampling", ["uniform", "independent"])
def test_the_corollaries_follow_from_the_theorems(sampling):
    n, epsilon = 10_000, 0.5
    c = 1 + torch.rand(n)

    def sampler(size, steps=1):
        if sampling == "uniform":
            return px.UniformSampler(n, math.ceil(size), steps=steps)
        return px.IndependentSampler(c, math.ceil(size), steps=steps)

    plan = theory.sgd_complexity(c, c, sampling, lr=0.1, epsilon=epsilon, gap=9)
    bound = theory.sgd_bound(sampler(plan.batch_size), c, c, lr=0.1, steps=round(plan.steps), gap=9)
    assert 0.95 < bound / epsilon**2 <= 1
    plan = theory.sarah_complexity(c, sampling, epsilon=epsilon, gap=9)
    assert (
        0.99
        < theory.sarah_bound(sampler(100, 100), c, steps=round(plan.steps), gap=9) / epsilon**2
        <= 1
    )
    assert plan.evaluations_made == pytest.approx(plan.steps / 100 * (n + 2 * 100 * 100))
    plan = theory.spider_complexity(c, c, sampling, epsilon=0.2, gap=9)
    inner = sampler(plan.batch_size, math.ceil(plan.batch_size))
    bound = theory.spider_bound(
        inner, sampler(plan.anchor_size), c, c, steps=round(plan.steps), gap=9
    )
    assert bound / 0.2**2 == pytest.approx(1.5, rel=0.03)


def test_stationarity_of_a_global_constraint_spans_tensors():
    x, grad = [torch.ones(2), torch.zeros(2)], [torch.tensor([3.0, 4.0]), torch.ones(2)]
    assert theory.stationarity(x, grad, px.Sparsity(0.5)) == 5
    assert theory.stationarity(x, grad, px.Sparsity(0.5, per_tensor=True)) == math.inf
    assert theory.stationarity(x, grad, None) == pytest.approx(math.sqrt(27))


def test_bad_input():
    with pytest.raises(ValueError, match="below 1 / "):
        theory.sgd_bound(px.UniformSampler(2, 1), [1, 1], [1, 1], lr=0.5, steps=1, gap=1)
    with pytest.raises(ValueError, match=r"labels -1 and \+1"):
        theory.linear_constants(torch.ones(2, 2), torch.tensor([0, 1]))
    with pytest.raises(NotImplementedError, match="Penalty subclass"):
        theory.stationarity(torch.ones(1), torch.ones(1), lambda x, step: x)
