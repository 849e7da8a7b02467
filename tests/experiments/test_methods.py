import numpy as np
import pytest
import scipy.optimize
import torch

import torch_proxas as px
from torch_proxas.experiments._baselines import SSDCVR, VRSGD
from torch_proxas.experiments._methods import Proximal, SelfTuned
from torch_proxas.experiments._problem import Problem
from torch_proxas.experiments._study import Study


def problem(loss="logistic", sparse=False):
    rng = np.random.default_rng(0)
    a = torch.tensor(rng.normal(size=(64, 4)))
    y = (a[:, 0] + torch.tensor(rng.normal(size=64))).sign()
    return Problem(a.to_sparse() if sparse else a, y, loss, px.L1(0.05), np.zeros(4))


def run(method, budget, task=None, **settings):
    return Study(method, [settings], budget, 1).run(task or problem())["runs"][0]


@pytest.mark.parametrize("loss", ["paper", "logistic"])
def test_the_closed_form_gradient(loss):
    task, x = problem(loss), np.array([0.3, -1, 2, 0.5])
    numerical = scipy.optimize.approx_fprime(x, task.objective) - 0.05 * np.sign(x)
    np.testing.assert_allclose(
        task.slopes(task.features @ x, task.labels) @ task.features / 64, numerical, atol=1e-6
    )


@pytest.mark.parametrize(
    ("method", "evaluations"),
    [
        (Proximal("SGD", "uniform", 8), 16 * 8),
        # An anchor, a first step at one point, and three steps at two.
        (Proximal("SARAH", "uniform", 8, 4), 64 + 8 + 3 * 16),
        (Proximal("SPIDER", "uniform", 8, 2, 30), 2 * (30 + 8 + 16)),
    ],
)
def test_evaluations_are_counted_as_made(method, evaluations):
    assert run(method, 2, lr=0.1)["evaluations"] == evaluations


@pytest.mark.parametrize("method", [VRSGD(), SSDCVR()])
def test_baselines_approach_the_convex_optimum(method):
    optimum = run(Proximal("SARAH", "uniform", 8), 200, lr=0.5)["objective"]
    mu, lr = (0.05, 0.05) if isinstance(method, VRSGD) else (1.0, 0.5)
    assert run(method, 900, lr=lr, mu=mu)["objective"] == pytest.approx(optimum, abs=1e-3)


def test_sparse_features_give_the_dense_result():
    method = Proximal("SPIDER", "independent", 8, 4, 32)
    dense, sparse = (run(method, 5, problem(sparse=form), lr=0.3) for form in (False, True))
    np.testing.assert_allclose(dense["curve"]["objective"], sparse["curve"]["objective"])


@pytest.mark.parametrize("loss", ["paper", "logistic"])
@pytest.mark.parametrize("budget", [1.25, 2.3, 7])
def test_self_tuned_sarah_keeps_to_its_budget_and_descends(loss, budget):
    result = run(SelfTuned(8), budget, problem(loss), lr=1.0)
    assert 64 < result["evaluations"] <= 64 * budget
    assert result["objective"] < result["curve"]["objective"][0]


def test_the_padding_of_a_batch_of_one_does_not_count(monkeypatch):
    counts, drawn = [], Problem.drawn

    def counting(self, indices, weights):
        counts.append(np.count_nonzero(weights))
        return drawn(self, indices, weights)

    monkeypatch.setattr(Problem, "drawn", counting)
    run(SelfTuned(1), 3, lr=1.0)
    assert set(counts) == {1}
