import math

import numpy as np
import pytest
import torch

import torch_proxas as px


def mcp(a, lam, gamma):
    return np.where(a <= gamma * lam, lam * a - a**2 / (2 * gamma), gamma * lam**2 / 2)


def scad(a, lam, gamma):
    middle = (2 * gamma * lam * a - a**2 - lam**2) / (2 * (gamma - 1))
    return np.select([a <= lam, a <= gamma * lam], [lam * a, middle], lam**2 * (gamma + 1) / 2)


LEVELS = np.array([-1.0, 0.0, 0.5, 2.0])
DEFINITIONS = {
    px.L0(0.3): lambda y: 0.3 * (y != 0),
    px.L1(0.3): lambda y: 0.3 * abs(y),
    px.LHalf(0.3): lambda y: 0.3 * abs(y) ** 0.5,
    px.Lp(0.3, 0.01): lambda y: 0.3 * abs(y) ** 0.01,
    px.Lp(0.3, 0.7): lambda y: 0.3 * abs(y) ** 0.7,
    px.Lp(0.3, 0.999): lambda y: 0.3 * abs(y) ** 0.999,
    px.MCP(0.7): lambda y: mcp(abs(y), 0.7, 3),
    px.MCP(1.0, 0.5): lambda y: mcp(abs(y), 1, 0.5),
    px.SCAD(0.6): lambda y: scad(abs(y), 0.6, 3.7),
    px.SCAD(0.6, 2): lambda y: scad(abs(y), 0.6, 2),
    px.LogSum(0.4, 0.05): lambda y: 0.4 * np.log1p(abs(y) / 0.05),
    px.LogSum(0.4, 1): lambda y: 0.4 * np.log1p(abs(y)),
    px.CappedL1(0.8, 0.6): lambda y: 0.8 * np.minimum(abs(y), 0.6),
    px.Quantize(2, LEVELS): lambda y: (abs(y[..., None] - LEVELS) ** 2).min(-1),
}
STEPS = [1e-3, 0.1, 0.5, 1.0, 2.69, 2.7, 3.0, 3.01, 20.0]
each_penalty = pytest.mark.parametrize("penalty", DEFINITIONS, ids=repr)


@each_penalty
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_prox_is_the_global_minimiser(penalty, dtype):
    r, grid = DEFINITIONS[penalty], np.arange(-6000, 6001) / 1000
    x = (torch.randn(120) * torch.logspace(-2, 0.3, 120)).clamp(-5, 5).to(dtype)
    exact = x.double().numpy()
    for step in STEPS:
        least = ((grid - exact[:, None]) ** 2 / 2 + step * r(grid)).min(axis=1)
        for given in (step, torch.full(x.shape, step, dtype=torch.float64)):
            result = penalty.prox(x, given)
            y = result.double().numpy()
            rounding = torch.finfo(dtype).eps ** 2 * 8 * (1 + step) * (1 + exact**2)
            assert result.dtype == dtype
            assert ((y - exact) ** 2 / 2 + step * r(y) <= least + rounding + 1e-11).all(), step


@each_penalty
def test_value_follows_the_definition(penalty):
    x = torch.cat([3 * torch.randn(50), torch.zeros(2)]).double()
    assert float(penalty.value(x)) == pytest.approx(DEFINITIONS[penalty](x.numpy()).sum())


@each_penalty
def test_prox_is_stationary_to_rounding(penalty):
    x = torch.randn(4000, dtype=torch.float64) * torch.logspace(-4, 1, 4000)
    for step in STEPS:
        y = penalty.prox(x, step)
        assert px.theory.stationarity(y, (y - x) / step, penalty) < 1e-9 / step


@each_penalty
def test_stationarity_matches_a_numerical_derivative(penalty):
    r, x, grad = DEFINITIONS[penalty], np.array([-1.7, 0.13, 0.9, 3.1]), np.array([1, -2, 0.5, 0])
    expected = np.linalg.norm(grad + (r(x + 1e-6) - r(x - 1e-6)) / 2e-6)
    found = px.theory.stationarity(torch.tensor(x), torch.tensor(grad), penalty)
    assert found == pytest.approx(expected, abs=1e-6)


@each_penalty
@pytest.mark.parametrize("step", [0.0, 0.5, 20.0, torch.tensor(0.5)])
def test_nan_and_infinity_survive(penalty, step):
    # Long enough for both the vectorised loop and its scalar tail.
    assert penalty.prox(torch.full((67,), math.nan), step).isnan().all()
    assert not penalty.prox(torch.full((67,), math.inf), step).isfinite().any()


@each_penalty
@pytest.mark.parametrize("step", [0.0, torch.tensor(0.0)])
def test_zero_step_changes_nothing(penalty, step):
    x = torch.tensor([0.0, 1e-3, -2.0, 0.3])
    torch.testing.assert_close(penalty.prox(x, step), x, rtol=2e-5, atol=0)


@pytest.mark.parametrize(
    "penalty",
    [
        px.L0(0),
        px.LHalf(0),
        px.L1(0),
        px.Lp(0, 0.3),
        px.MCP(0),
        px.SCAD(0),
        px.LogSum(0, 1),
        px.CappedL1(0, 1),
        px.Quantize(0, [1]),
        px.Group(px.LHalf(0)),
    ],
    ids=repr,
)
@pytest.mark.parametrize("step", [1.0, 5.0, torch.tensor(1.0)])
def test_zero_lambda_changes_nothing(penalty, step):
    x = torch.tensor([0.0, 1e-3, -2.0])
    assert torch.equal(penalty.prox(x, step), x)


@pytest.mark.parametrize(
    ("penalty", "x", "step"),
    [
        (px.L0(0.5), 1.0, 1.0),
        (px.LHalf(1), 1.5, 1.0),
        (px.MCP(1, 4), 4.0, 4.0),
        (px.CappedL1(2, 1), 2.0, 1.0),
        (px.Quantize(math.inf, [-1, 0, 1]), 0.5, 1.0),
    ],
)
def test_a_tie_goes_to_zero(penalty, x, step):
    assert not penalty.prox(torch.tensor([x, -x], dtype=torch.float64), step).any()


@each_penalty
def test_blocks_and_packs_equal_the_formula(penalty):
    shapes = [(70_001,), (3,), (0,), (5, 7), (20, 30, 4, 4), (90, 100)]
    params = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
    params[4] = params[4].to(memory_format=torch.channels_last)
    params[5] = params[5][:, ::2]
    expected = [penalty.prox(p, torch.full_like(p, 0.5)) for p in params]
    px.ProxSGD_AS([p.requires_grad_() for p in params], 0.5, penalty).step()
    torch.testing.assert_close(params, expected, rtol=1e-13, atol=1e-13)


def test_bfloat16_is_rounded_once():
    x = torch.randn(5000).bfloat16()
    assert torch.equal(px.MCP(0.3).prox(x, 0.1), px.MCP(0.3).prox(x.float(), 0.1).bfloat16())


def test_concave_kinks_have_no_subgradient():
    one = torch.ones(1)
    assert px.theory.stationarity(one, one, px.CappedL1(1, 1)) == math.inf
    assert px.theory.stationarity(one, one, px.Quantize(1, [0, 2])) == math.inf
    assert px.theory.stationarity(one, one, px.Quantize(math.inf, [0, 1])) == 0
    assert px.theory.stationarity(one, one, px.Quantize(math.inf, [0, 2])) == math.inf


def test_penalties_are_immutable_values():
    assert px.L0(1) == px.L0(np.float32(1)) != px.L1(1)
    with pytest.raises(AttributeError):
        px.L0(1).lam = 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: px.L0(-1), "lam must be"),
        (lambda: px.L1(math.nan), "lam must be"),
        (lambda: px.Lp(1, 1.5), "p must be"),
        (lambda: px.SCAD(1, 1), "gamma must be"),
        (lambda: px.LogSum(1, 0), "eps must be"),
        (lambda: px.Quantize(1, []), "levels must be"),
        (lambda: px.L1(1).prox(torch.ones(1), -1), "step must be"),
        (lambda: px.Sparsity(1), "fraction must be"),
        (lambda: px.Sparsity(90), "0.9"),
        (lambda: px.NM(5, 4), "n must be"),
        (lambda: px.Group(px.L1(1), dim=2).prox(torch.ones(2, 2), 1), "dim=2"),
        (lambda: px.NM(2, 4).prox(torch.ones(2, 6), 1), "multiple of 4"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
