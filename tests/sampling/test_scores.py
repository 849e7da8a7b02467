import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import torch_proxas as px
from tests.support import dataset, mlp, same


def looped_gradients(model, data):
    model.eval()
    losses = (F.cross_entropy(model(x[None]), y[None]) for x, y in data)
    grads = (torch.autograd.grad(loss, list(model.parameters())) for loss in losses)
    return torch.stack([torch.cat([g.flatten() for g in grad]) for grad in grads])


@pytest.mark.parametrize(
    ("shape", "targets", "loss"),
    [
        ((3, 4), torch.tensor([0, 3, 1]), F.cross_entropy),
        ((2, 3, 2), torch.tensor([[0, -100], [2, 1]]), F.cross_entropy),
        ((2, 2), torch.tensor([[0.2, 0.8], [1.0, 0.0]]), F.cross_entropy),
        ((3,), torch.tensor([0.0, 1.0, 1.0]), F.binary_cross_entropy_with_logits),
        ((3,), torch.tensor([-1.0, 1.0, 1.0]), F.soft_margin_loss),
    ],
)
def test_logit_scores_are_gradient_norms_at_the_logits(shape, targets, loss):
    logits = torch.randn(shape, requires_grad=True)
    loss(logits, targets, reduction="sum").backward()
    torch.testing.assert_close(
        px.logit_scores(logits, targets), logits.grad.view(shape[0], -1).norm(dim=1)
    )


@pytest.mark.parametrize("memory", [1, 4000, 1 << 28])
def test_gradient_norms_equal_a_loop_and_leave_the_model_alone(memory, float64):
    model, data = mlp(nn.BatchNorm1d(8), nn.Dropout()), dataset(11)
    before = {key: value.clone() for key, value in model.state_dict().items()}
    norms = px.gradient_norms(model, F.cross_entropy, data, memory=memory)
    assert model.training and same(dict(model.state_dict()), before)
    torch.testing.assert_close(norms, looped_gradients(model, data).norm(dim=1))


def test_smoothness_of_least_squares_is_the_squared_row_norm(float64):
    data = TensorDataset(torch.randn(9, 5), torch.randn(9, 1))
    found = px.smoothness_estimates(nn.Linear(5, 1, bias=False), F.mse_loss, data, memory=800)
    torch.testing.assert_close(found, 2 * data.tensors[0].square().sum(1))


def test_the_diagnostic_matches_measured_variances(float64):
    model, data = mlp(), dataset(40)
    data.tensors[0][:3] *= 30
    gain, grads = px.sampling_gain(model, F.cross_entropy, data, 4), looped_gradients(model, data)

    def variance(sampler):
        estimates = [d.weights @ grads[d.indices] for d in map(sampler.draw, range(5000))]
        return float(torch.stack(estimates).var(dim=0).sum())

    measured = variance(px.UniformSampler(40, 4)) / variance(px.IndependentSampler(gain.scores, 4))
    assert gain.variance_ratio == pytest.approx(measured, rel=0.1)
    assert gain.predicted == pytest.approx(px.theory.predicted_gain(grads.norm(dim=1)))
