"""The second stage's directions, against a plain solve for each row."""

import pytest
import torch

from torch_proxas.pruning._calibration._directions import Directions, InputShape, Whitening
from torch_proxas.pruning._calibration._moments import Moments
from torch_proxas.pruning._calibration._problem import Problem

pytestmark = pytest.mark.usefixtures("float64")


def test_each_row_is_divided_by_the_moment_of_the_inputs_that_it_reads():
    torch.manual_seed(0)
    shape = InputShape(torch.rand(12) + 0.5, torch.randn(12, 3))
    support = torch.rand(5, 12) < torch.tensor([0, 0.2, 0.5, 0.5, 1])[:, None]
    gradient = torch.randn(5, 12) * support
    moment = shape.spreads.square().diag() + shape.spikes @ shape.spikes.T
    wanted = torch.zeros_like(gradient)
    for row, own in enumerate(support):
        wanted[row, own] = torch.linalg.solve(moment[own][:, own], gradient[row, own])
    torch.testing.assert_close(Whitening(shape, support)(gradient), wanted, atol=1e-3, rtol=0)


@pytest.mark.parametrize("has_bias", [False, True])
def test_the_shape_accounts_for_the_mean_and_the_shared_parts_of_the_inputs(has_bias):
    torch.manual_seed(0)
    x = torch.randn(4000, 30) + 5 * torch.randn(4000, 2) @ torch.randn(2, 30) + 8
    moments = Moments(dense := torch.randn(3, 30))
    moments.add_(x, x @ dense.T, torch.zeros(4000, 3))
    spreads, spikes = Problem(dense, moments, None, has_bias).input_shape()
    moment = x.T @ x / len(x)
    ratios = torch.linalg.eigvals(
        torch.linalg.solve(spreads.square().diag() + spikes @ spikes.T, moment)
    ).real
    assert torch.linalg.cond(moment) > 1000 and 0.1 < ratios.min() < ratios.max() < 1.5


def test_a_bias_moves_as_under_adam_without_momentum():
    torch.manual_seed(0)
    theirs, ours = torch.zeros(4, requires_grad=True), torch.zeros(4)
    adam, directions = torch.optim.Adam([theirs], 1, (0.0, 0.99), 1e-12), Directions(ours, None, {})
    for gradient in torch.randn(5, 4):
        theirs.grad = gradient.clone()
        adam.step()
        slope = directions.replace_(gradient)
        torch.testing.assert_close(slope, gradient @ theirs.grad)
        ours -= gradient
    torch.testing.assert_close(ours, theirs.detach())
