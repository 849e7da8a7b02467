import copy
import functools

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

import torch_proxas as px
from tests.support import dataset, mlp, same

pytestmark = pytest.mark.filterwarnings("error:loss_fn")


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


@pytest.mark.parametrize(
    ("shape", "target_shape", "binary"),
    [
        ((3, 1, 4, 2), (3, 1, 4, 2), None),
        ((3, 1, 4, 2), (3, 4, 2), None),
        ((1, 1, 4), (1, 4), None),
        ((8, 1), (8,), None),
        ((3, 5), (3, 5), True),
        ((3, 4, 4), (3, 4, 4), True),
    ],
)
def test_binary_logits_are_scored_per_position(shape, target_shape, binary):
    torch.manual_seed(0)
    logits, targets = torch.randn(shape, requires_grad=True), torch.randint(2, shape)
    targets.view(-1)[1] = -100
    counted = targets >= 0
    F.binary_cross_entropy_with_logits(
        logits[counted], targets[counted].float(), reduction="sum"
    ).backward()
    scores = px.logit_scores(logits, targets.view(target_shape), binary=binary)
    torch.testing.assert_close(scores, logits.grad.flatten(1).norm(dim=1))


def test_targets_that_are_no_probabilities_need_a_choice():
    logits, targets = torch.zeros(1, 2), torch.ones(1, 2)
    with pytest.raises(ValueError, match="binary=True"):
        px.logit_scores(logits, targets)
    assert px.logit_scores(logits, targets, binary=False) == pytest.approx(0.5**0.5)
    with pytest.raises(ValueError, match="one target for each logit"):
        px.logit_scores(torch.zeros(2, 3), torch.zeros(3, 2), binary=True)
    px.logit_scores(torch.zeros(2, 3), torch.full((2, 3), 1 / 3).bfloat16())


CLASS_WEIGHTS = torch.tensor([1.0, 1.0, 9.0])
SCORERS = {
    "norms": px.gradient_norms,
    "smoothness": functools.partial(px.smoothness_estimates, probes=1),
    "gain": lambda *arguments, **options: px.sampling_gain(*arguments, **options).scores,
}
scorers = pytest.mark.parametrize("score", SCORERS.values(), ids=SCORERS)


@scorers
def test_class_weights_count_in_a_loss_module(score):
    model, data, loss = mlp().double(), dataset(9), nn.CrossEntropyLoss(CLASS_WEIGHTS.double())
    data = TensorDataset(data.tensors[0].double(), data.tensors[1])
    expected = score(model, F.cross_entropy, data) * CLASS_WEIGHTS[data.tensors[1]]
    torch.testing.assert_close(score(model, loss, data), expected)
    assert loss.reduction == "mean"


@scorers
@pytest.mark.parametrize("memory", [1, 1 << 28])
def test_a_function_that_cancels_its_class_weights_is_named(score, memory):
    # The weighted class comes once, and all losses are equal.
    model, data = nn.Linear(4, 3), TensorDataset(torch.ones(40, 4), torch.arange(40) // 39 * 2)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    loss = functools.partial(F.cross_entropy, weight=CLASS_WEIGHTS)
    with pytest.warns(UserWarning, match='reduction="none"'):
        score(model, loss, data, memory=memory)
    for reduction in ("sum", "none"):
        score(model, functools.partial(loss, reduction=reduction), data)


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, g):
        return 3 * ctx.saved_tensors[0] ** 2 * g


class Awkward(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.body = kind, mlp(nn.BatchNorm1d(8), nn.Dropout())
        self.rnn = (nn.LSTM if kind == "lstm" else nn.GRU)(1, 4, batch_first=True)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        if self.kind in ("gru", "lstm"):
            return self.body(self.rnn(x[..., None])[0][:, -1])
        if self.kind == "branch":
            return self.body(x if x.sum() > 0 else -x)
        if self.kind == "function":
            return Cube.apply(self.body(x))
        return checkpoint(self.body, x, use_reentrant=self.kind == "reentrant")


@pytest.mark.parametrize("kind", ["gru", "lstm", "branch", "function", "checkpoint", "reentrant"])
def test_models_that_vmap_cannot_run(kind, float64):
    model, data = Awkward(kind), dataset(5)
    twin, expected = copy.deepcopy(model).eval(), []
    for x, y in data:
        twin.zero_grad()
        F.cross_entropy(twin(x[None].clone().requires_grad_()), y[None]).backward()
        grads = [p.grad.flatten() for p in twin.parameters() if p.grad is not None]
        expected.append(torch.cat(grads).norm())
    first, *others = model.parameters()
    first.grad, before = torch.ones_like(first), copy.deepcopy(dict(model.state_dict()))
    with torch.no_grad():
        norms = px.gradient_norms(model, F.cross_entropy, data)
    torch.testing.assert_close(norms, torch.stack(expected))
    assert first.grad.eq(1).all() and all(p.grad is None for p in others)
    assert all(module.training for module in model.modules())
    assert same(dict(copy.deepcopy(model).state_dict()), before)


@pytest.mark.parametrize("kind", ["checkpoint", "reentrant"])
def test_the_loop_finds_the_smoothness_that_vmap_finds(kind, float64):
    model = Awkward(kind)
    del model.rnn
    found = [px.smoothness_estimates(m, F.cross_entropy, dataset(5)) for m in (model, model.body)]
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("looped", [False, True])
def test_shared_layers_and_tied_weights(looped, float64):
    shared, tied = nn.Linear(4, 4), nn.Linear(4, 4)
    tied.weight = shared.weight
    model = nn.Sequential(shared, nn.Tanh(), shared, tied, Awkward("function") if looped else mlp())
    if looped:
        del model[-1].rnn
    params, expected = list(model.parameters()), looped_gradients(model, dataset(5)).norm(dim=1)
    torch.testing.assert_close(px.gradient_norms(model, F.cross_entropy, dataset(5)), expected)
    assert list(map(id, model.parameters())) == list(map(id, params))


def test_a_models_own_error_is_not_hidden():
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        px.gradient_norms(nn.Linear(5, 3), F.cross_entropy, dataset(3))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_smoothness_is_measured_in_float32(dtype):
    model, (x, y) = mlp(nn.BatchNorm1d(8)).to(dtype), dataset(5).tensors
    model[0].bias.requires_grad_(False)
    data, loss = TensorDataset(x.to(dtype), y), nn.CrossEntropyLoss(CLASS_WEIGHTS.to(dtype))
    found = px.smoothness_estimates(model, loss, data)
    assert model[0].weight.dtype == loss.weight.dtype == dtype
    wide = model.float(), loss.float(), TensorDataset(x.to(dtype).float(), y)
    expected = px.smoothness_estimates(*wide)
    torch.testing.assert_close(found, expected)
    with torch.autocast("cpu", dtype):
        torch.testing.assert_close(px.smoothness_estimates(*wide), expected)
