"""Momentum changes the path, and never the problem."""

import pytest
import torch
from torch.optim import lr_scheduler

import torch_proxas as px
from tests.support import build, descend, every_kind

pytestmark = pytest.mark.usefixtures("float64")
latent_or_not = pytest.mark.parametrize("latent", [False, True])
TARGET = [3.0, -1.5, 0.4]
# The minimiser of ‖x - TARGET‖² / 2 + ‖x‖₁, by soft thresholding.
BEST = [2.0, -0.5, 0.0]


def problem(start=(0.0, 0.0, 0.0)):
    x = torch.tensor(start, requires_grad=True)
    return x, lambda: (x - torch.tensor(TARGET)).square().sum() / 2


@every_kind
@latent_or_not
def test_the_run_ends_at_the_minimiser(kind, latent):
    x, loss = problem()
    descend(build(kind, [x], 0.1, px.L1(1), momentum=0.8, latent=latent), loss, 200)
    assert x.tolist() == pytest.approx(BEST, abs=1e-6)


@every_kind
@latent_or_not
def test_the_minimiser_never_moves_while_a_scheduler_varies_momentum(kind, latent):
    x, loss = problem(BEST)
    optimizer = build(kind, [x], 0.1, px.L1(1), latent=latent)
    scheduler = lr_scheduler.OneCycleLR(optimizer, 0.5, total_steps=20, base_momentum=0)

    def check():
        scheduler.step()
        assert x.tolist() == pytest.approx(BEST, abs=1e-12)

    descend(optimizer, loss, 19, check)


@latent_or_not
@pytest.mark.parametrize("options", [{"nesterov": True}, {"dampening": 0.3}, {"dampening": 0.9}])
def test_nesterov_and_dampening(options, latent):
    x, loss = problem(BEST)
    optimizer = build("hook", [x], 0.1, px.L1(1), momentum=0.9, latent=latent, **options)
    for _ in range(10):
        descend(optimizer, loss)
        assert x.tolist() == pytest.approx(BEST, abs=1e-12)


def test_a_hook_that_joins_a_run_matches_its_velocity():
    x = torch.ones(1, requires_grad=True)
    optimizer = torch.optim.SGD([x], 0.1, momentum=0.5)
    descend(optimizer, lambda: -x.sum(), 60, optimizer.zero_grad)
    before = x.item()
    px.attach_prox(optimizer, px.L1(1))
    descend(optimizer, lambda: -x.sum(), 3)
    assert x.item() == pytest.approx(before, abs=1e-12)


@every_kind
@pytest.mark.parametrize(
    "prox", [px.MCP(1, gamma=5), px.LHalf(0.5), px.LogSum(0.5, 1), px.Group(px.L1(1))], ids=repr
)
def test_other_penalties_end_stationary(kind, prox):
    x, loss = problem(TARGET)
    descend(build(kind, [x], 0.05, prox, momentum=0.7), loss, 400)
    assert x.any() and px.theory.stationarity(x, x.detach() - torch.tensor(TARGET), prox) < 1e-6
