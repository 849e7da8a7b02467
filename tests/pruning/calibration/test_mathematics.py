"""The moments, the objective and the solver, against plain formulas and brute force."""

import copy
import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_proxas as px
from tests.pruning.calibration.cases import correlated, from_zoo, mlp, pruned
from tests.support import same
from torch_proxas.pruning._calibration import _distillation, _first_pass, _problem, _replay
from torch_proxas.pruning._calibration._calls import Output
from torch_proxas.pruning._calibration._moments import Moments
from torch_proxas.pruning._calibration._solver import constrained, polished
from torch_proxas.pruning._calibration._variations import Variations

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def problems(monkeypatch):
    """The arguments of each problem that `prune` sets up, in their order."""
    found, init = [], _problem.Problem.__init__

    def spy(self, dense, moments, metric, has_bias):
        init(self, dense, moments, metric, has_bias)
        found.append((moments, metric))

    monkeypatch.setattr(_problem.Problem, "__init__", spy)
    return found


def small_problem(seed, outputs=2, inputs=5):
    torch.manual_seed(seed)
    x = torch.randn(200, inputs) @ (torch.eye(inputs) + 0.5 * torch.randn(inputs, inputs))
    dense, gradients = torch.randn(outputs, inputs), torch.randn(4, outputs)
    moments = Moments(dense)
    moments.add_(x, x @ dense.T, 0.3 * torch.randn(200, outputs))
    return _problem.Problem(dense, moments, (gradients.T @ gradients)[None], has_bias=False)


def best_on(problem, support):
    """By solving the normal equations of the Kronecker product."""
    hessian, kept = torch.kron(problem.metric[0], problem.gram.contiguous()), support.flatten()
    weights = torch.zeros(len(kept))
    weights[kept] = torch.linalg.solve(
        hessian[kept][:, kept], (hessian @ problem.best.flatten())[kept]
    )
    return weights.view(support.shape)


def excess(problem, weights):
    change = weights - problem.best
    return float(torch.trace(problem.metric[0] @ change @ problem.gram @ change.T))


def test_conjugate_gradients_reach_the_exact_minimum_on_a_support():
    problem = small_problem(0, 3, 6)
    support = torch.rand(3, 6) < 0.6
    found = polished(problem, problem.best, support, 30)
    torch.testing.assert_close(found, best_on(problem, support))


def test_the_solver_comes_near_the_best_of_all_supports():
    def project_(x, strength):
        x.copy_(px.Sparsity(round(5 * strength) / 10).prox(x, 0))

    ours, largest = [], []
    for problem in map(small_problem, range(20)):
        supports = (
            torch.zeros(10, dtype=torch.bool).index_fill(0, torch.tensor(kept), True).view(2, 5)
            for kept in itertools.combinations(range(10), 5)
        )
        least = min(excess(problem, best_on(problem, support)) for support in supports)
        found = constrained(problem, project_)
        assert found.count_nonzero() == 5 and excess(problem, found) >= least * (1 - 1e-9)
        ours.append(excess(problem, found) / least)
        support = px.Sparsity(0.5).prox(problem.best, 0) != 0
        largest.append(excess(problem, best_on(problem, support)) / least)
    assert torch.tensor(ours).median() < 1.05 and sum(ours) < sum(largest)


def test_with_many_examples_the_unconstrained_minimum_is_least_squares():
    torch.manual_seed(0)
    x, dense = torch.randn(20_000, 4) + 1, torch.randn(3, 4)
    y = x @ (dense + 0.1 * torch.randn(3, 4)).T + 0.5
    moments = Moments(dense)
    moments.add_(x, y, y - x @ dense.T)
    problem = _problem.Problem(dense, moments, None, has_bias=True)
    weight, exact = problem.best / problem.scale, torch.linalg.lstsq(F.pad(x, (0, 1), value=1), y)
    torch.testing.assert_close(weight, exact.solution[:4].T, atol=0.02, rtol=0)
    residual = x @ weight.T + problem.bias_shift(weight) - y
    assert residual.mean(dim=0).abs().max() < 1e-10
    assert problem.squared_error(weight)[0] == pytest.approx(float(residual.square().sum()))


def test_a_layer_gets_the_pruned_models_inputs_and_the_dense_models_outputs(problems):
    dense, x = mlp(), correlated()
    model = pruned(dense, x.split(50), 0.6)
    inputs, targets = model[:2](x), dense[:3](x)
    moments, _ = problems[1]
    torch.testing.assert_close(moments.xx, inputs.T @ inputs)
    torch.testing.assert_close(moments.rx, (targets - dense[2](inputs)).T @ inputs)


def test_a_layer_that_joins_a_stream_also_gets_the_streams_error(problems):
    class Residual(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.ModuleList(nn.Linear(8, 8) for _ in range(2))

        def forward(self, x, depth=2):
            for layer in self.layers[:depth]:
                x = x + layer(x.tanh())
            return x

    dense, x = Residual(), correlated()
    stream = pruned(dense, [x], 0.6, include="*")(x, 1)
    lack = dense(x) - stream - dense.layers[1](stream.tanh())
    torch.testing.assert_close(problems[1][0].rx, lack.T @ stream.tanh())


@pytest.mark.parametrize(
    "layer",
    [
        lambda: nn.Conv1d(4, 6, 3, stride=2, padding=2, dilation=2),
        lambda: nn.Conv2d(4, 6, (2, 3), padding=1, padding_mode="reflect", groups=2),
        lambda: nn.Conv3d(4, 2, 3, padding="same"),
        lambda: nn.ConvTranspose2d(4, 6, 3, stride=2, padding=1, output_padding=1, groups=2),
    ],
)
def test_the_reported_error_of_a_convolution_is_its_true_error(layer):
    dense = layer()
    x, model = torch.randn(16, 4, *[5] * len(dense.kernel_size)), copy.deepcopy(dense)
    report = px.prune(model, [x], 0.5, include="*")
    error = (model(x) - dense(x)).norm() / dense(x).norm()
    assert report._rows[0].error == pytest.approx(error.item())


def test_the_metric_is_the_jacobians_second_moment(problems):
    model = nn.Sequential(nn.Linear(4, 3), nn.Linear(3, 5))
    px.prune(model, [torch.randn(20_000, 4)], 0.5, examples=20_000)
    expected = model[1].weight.T @ model[1].weight
    torch.testing.assert_close(problems[0][1][0] / 20_000, expected, atol=0.02, rtol=0)


def test_directions_at_logits_have_the_covariance_of_a_drawn_label(monkeypatch):
    monkeypatch.setattr(_first_pass, "_CHUNK", 1000)
    logits = torch.tensor([2.0, 0.0, -1.0, -torch.inf])
    found = _first_pass._direction(Output(logits.repeat(40_000, 1), True), np.random.default_rng(0))
    chances = logits.softmax(dim=0)
    expected = chances.diag() - chances.outer(chances)
    torch.testing.assert_close(found.T @ found / len(found), expected, atol=3e-3, rtol=0)


@pytest.mark.parametrize("name", ["Llama", "T5", "ResNet", "U-Net"])
@pytest.mark.slow
def test_the_caches_change_no_weight(name, monkeypatch):
    model, batch = from_zoo(name, 4)
    expected, init = pruned(model, [batch], 0.5), _replay.Replay.__init__

    def without_caches(self, *args, **kwargs):
        init(self, *args, **kwargs)
        self.stop_skipping()

    monkeypatch.setattr(_replay.Replay, "__init__", without_caches)
    assert same(pruned(model, [batch], 0.5).state_dict(), expected.state_dict())


@pytest.mark.parametrize("is_logits", [False, True])
def test_the_second_stages_loss_and_gradient_are_autograds(is_logits, monkeypatch):
    monkeypatch.setattr(_distillation, "_CHUNK", 10)
    x, target = torch.randn(3, 4, 5, requires_grad=True), torch.randn(3, 4, 5)
    expected = (x - target).square().sum()
    if is_logits:
        expected = F.kl_div(x.log_softmax(dim=-1), target.softmax(dim=-1), reduction="sum")
    found = _distillation._loss_(Output(x.detach(), is_logits), Output(target, is_logits))
    torch.testing.assert_close((found, target), (expected, *torch.autograd.grad(expected, x)))


def test_a_language_models_tokens_are_varied_by_its_own_predictions():
    tokens = torch.tensor([[2, 3] * 500] * 40)
    chances = torch.tensor([[0, 0, 0, 0.7, 0.2, 0.1], [0, 0, 0.7, 0, 0.2, 0.1]]).repeat(40, 500, 1)
    batch = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens)}
    found = Variations().following(batch, [Output(chances.log(), True)])
    counts = found["input_ids"][found["input_ids"] != tokens].bincount()
    assert found["attention_mask"].all() and not counts[:4].any()
    assert counts[4] / counts[5] == pytest.approx(2, rel=0.1)
