import itertools
import math

import pytest
import torch

import torch_proxas as px
from tests.support import zero_by_radix_

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])


def nearest_feasible(x, feasible):
    """The least squared distance over every pattern of zeros."""
    masks = torch.tensor(list(itertools.product([0, 1], repeat=x.numel()))).view(-1, *x.shape)
    return min(float((x.double() * (1 - m)).square().sum()) for m in masks if feasible(m))


@DTYPES
@pytest.mark.parametrize(
    ("constraint", "feasible"),
    [
        (px.Sparsity(0.6), lambda m: m.sum() <= 3),
        (px.NM(1, 2), lambda m: m.view(-1, 2).sum(1).max() <= 1),
        (px.Group(px.Sparsity(0.5)), lambda m: m.any(1).sum() <= 1),
        (px.Group(px.Sparsity(0.5), dim=-1), lambda m: m.any(0).sum() <= 2),
    ],
)
def test_projection_is_the_nearest_feasible_point(constraint, feasible, dtype):
    for step in (0.0, 0.1, 50.0):
        x = torch.randn(2, 4).to(dtype)
        y = constraint.prox(x, step)
        assert feasible((y != 0).long())
        assert float((y - x).double().square().sum()) == pytest.approx(
            nearest_feasible(x, feasible)
        )
        assert (constraint.value(y), constraint.value(x)) == (0, math.inf)
        assert px.theory.stationarity(y, y - x, constraint) < 1e-6
        assert px.theory.stationarity(y, y, constraint) == pytest.approx(float(y.double().norm()))
        assert px.theory.stationarity(x, x, constraint) == math.inf


@DTYPES
@pytest.mark.parametrize(
    "inner", [px.L0(0.5), px.L1(0.5), px.LHalf(0.5), px.MCP(0.5), px.SCAD(0.5)]
)
def test_group_prox_beats_a_grid_in_the_plane(inner, dtype):
    axis = torch.arange(-120, 121, dtype=torch.float64) / 40
    grid = torch.cartesian_prod(axis, axis)
    cost = inner._rho(grid.norm(dim=1))
    penalty = px.Group(inner)
    for step in (0.1, 1.0, 4.0):
        x = torch.cat([torch.randn(6, 2), torch.zeros(1, 2)]).to(dtype)
        for row, y in zip(x.double(), penalty.prox(x, step).double(), strict=True):
            least = ((grid - row).square().sum(1) / 2 + step * cost).min()
            found = (y - row).square().sum() / 2 + step * penalty.value(y[None])
            assert found <= least + 20 * torch.finfo(dtype).eps ** 2 + 1e-12


def test_group_stationarity():
    x = torch.tensor([[3.0, 4.0], [0.0, 0.0], [0.0, 0.0]])
    grad = torch.tensor([[0.4, -0.8], [0.3, 0.4], [3.0, 0.0]])
    assert px.theory.stationarity(x, grad, px.Group(px.L1(1))) == pytest.approx(math.sqrt(1 + 4))


def test_spare_room_frees_every_coordinate():
    x, grad = torch.tensor([1.0, 0, 0, 0]), torch.tensor([0.0, 3, 4, 0])
    assert px.theory.stationarity(x, grad, px.Sparsity(0.5)) == 5
    assert px.theory.stationarity(x, grad, px.Sparsity(0.75)) == 0


def pruned(tensors, constraint):
    params = [x.clone().requires_grad_() for x in tensors]
    px.ProxSGD_AS(params, 0.1, constraint).step()
    return params


FILLS = {
    "normal": torch.randn,
    "tied": lambda n: torch.randint(-3, 4, (n,)).float(),
    "bfloat16": lambda n: torch.randn(n).bfloat16(),
    "mostly zero": lambda n: torch.randn(n) * (torch.rand(n) < 0.05),
    "misleads the sample": lambda n: torch.rand(n) + 9 * (torch.arange(n) % 17 == 0),
    "nan": lambda n: torch.randn(n).masked_fill(torch.rand(n) < 0.3, math.nan),
}


@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("size", [1000, 1_100_000])
def test_global_sparsity_equals_a_stable_sort(fill, size):
    tensors = [FILLS[fill](n) for n in (7, size, 5000)]
    flat = torch.cat(tensors)
    order = flat.abs().argsort(stable=True)
    for fraction in (1e-4, 0.7, 0.99):
        count = math.ceil(fraction * len(flat))
        expected = flat.index_fill(0, order[:count], 0).where(~flat.isnan(), flat)
        results = [torch.cat(pruned(tensors, px.Sparsity(fraction)))]
        if size == 1000:
            results.append(flat.clone())
            zero_by_radix_(results[-1].split([7, size, 5000]), [count])
        for result in results:
            torch.testing.assert_close(result, expected, rtol=0, atol=0, equal_nan=True)


def test_ties_in_channels_last_follow_the_logical_order():
    x = torch.ones(2, 3, 2, 2).to(memory_format=torch.channels_last)
    assert px.Sparsity(0.25).prox(x, 1).flatten().tolist() == [0] * 6 + [1] * 18


def test_global_and_per_tensor():
    tensors = [torch.arange(1.0, 5), torch.arange(5.0, 9)]
    assert [int(p.count_nonzero()) for p in pruned(tensors, px.Sparsity(0.5))] == [0, 4]
    assert [int(p.count_nonzero()) for p in pruned(tensors, px.Sparsity(0.5, per_tensor=True))] == [
        2,
        2,
    ]
    assert int(px.Sparsity(0.07).prox(torch.ones(100), 1).count_nonzero()) == 93


@pytest.mark.parametrize("softness", [0.25, 0.5, 1])
def test_softness_follows_its_formula(softness):
    x, q = torch.randn(100, dtype=torch.float64), 1 / softness
    t = x.abs().sort().values[59]
    expected = x.sign() * (x.abs() ** q - t**q).clamp(min=0) ** softness
    torch.testing.assert_close(px.Sparsity(0.6, softness=softness).prox(x, 1), expected)
    assert not px.Sparsity(0.6, softness=softness).prox(torch.zeros(4), 1).any()


def test_nm_tiles_the_input_channels_of_a_convolution():
    y = px.NM(2, 4).prox(torch.randn(3, 8, 3, 3), 1)
    assert ((y != 0).view(3, 2, 4, 3, 3).sum(2) == 2).all()


@pytest.mark.parametrize("penalty", [px.NM(2, 4), px.Group(px.L1(9)), px.Group(px.Sparsity(0.5))])
def test_nan_survives(penalty):
    x = torch.randn(2, 4)
    x[0, 1] = math.nan
    assert penalty.prox(x, 1)[0, 1].isnan()


@pytest.mark.parametrize("penalty", [px.Group(px.Sparsity(0.5)), px.Group(px.L1(0.1))])
@pytest.mark.parametrize("tiny", [1e-30, 1e-42])
def test_a_slice_whose_squares_underflow_becomes_exactly_zero(penalty, tiny):
    assert not penalty.prox(torch.tensor([[tiny, -tiny], [1.0, 1.0]]), 1)[0].any()


@pytest.mark.parametrize("prox", [px.Sparsity(0.5), px.NM(2, 4), px.L0(3)], ids=repr)
def test_a_single_row_that_was_cut_from_a_wider_one(prox):
    x = torch.arange(1.0, 6)[None][:, :4].requires_grad_()
    px.ProxSGD_AS([x], 1.0, prox).step()
    assert x.tolist() == [[0, 0, 3, 4]]
