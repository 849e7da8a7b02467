"""The model's weights are the truth, whatever writes them."""

import copy

import pytest
import torch
from torch import nn

import torch_proxas as px
from tests.support import Job, assert_models_close, build, descend, every_kind, mlp, recursive_kinds

pytestmark = pytest.mark.usefixtures("float64")
PROXES = [
    px.Sparsity(0.5),
    px.Sparsity(0.5, softness=0.5),
    px.NM(2, 4),
    px.L1(0.1),
    px.Group(px.MCP(0.2)),
]
WRITES = {
    "load": lambda model, source: model.load_state_dict(source.state_dict()),
    "through .data": lambda model, source: [
        p.data.copy_(q) for p, q in zip(model.parameters(), source.parameters(), strict=True)
    ],
    "rebind": lambda model, source: nn.utils.vector_to_parameters(
        nn.utils.parameters_to_vector(source.parameters()).detach(), model.parameters()
    ),
}


def whole_batches(kind, model=None, **options):
    job = Job(kind, model, sampler=px.UniformSampler(24, 24, steps=6), latent=True, **options)
    job.anchor_loader = px.weighted_loader(job.data, px.FullSampler(24, 24))
    return job


@every_kind
@pytest.mark.parametrize("prox", PROXES, ids=repr)
@pytest.mark.parametrize("write", WRITES)
def test_a_rewound_model_trains_as_a_new_one(kind, prox, write):
    job = whole_batches(kind, prox=prox).train(1)
    WRITES[write](job.model, mlp())
    assert_models_close(job.train(1).model, whole_batches(kind, prox=prox).train(1).model)


@every_kind
def test_a_write_just_before_a_checkpoint_is_seen_after_it(kind):
    job, resumed = (
        whole_batches(kind, prox=px.L1(0.1)).train(1),
        whole_batches(kind, prox=px.L1(0.1)),
    )
    resumed.optimizer.load_state_dict(job.optimizer.state_dict())
    assert_models_close(resumed.train(1).model, whole_batches(kind, prox=px.L1(0.1)).train(1).model)


@every_kind
@pytest.mark.parametrize("prox", PROXES, ids=repr)
def test_weights_swapped_out_and_back_lose_nothing(kind, prox):
    job = whole_batches(kind, prox=prox).train(1)
    kept = copy.deepcopy(job.model)
    WRITES["load"](job.model, mlp())
    WRITES["load"](job.model, kept)
    assert_models_close(job.train(1).model, whole_batches(kind, prox=prox).train(2).model)


@every_kind
def test_a_clamp_after_every_step_holds_and_a_pruned_weight_still_returns(kind):
    x, seen = torch.tensor([0.9, 0.0], requires_grad=True), []
    optimizer = build(kind, [x], 0.25, px.Sparsity(0.5), latent=True)

    def clamp():
        x.data.clamp_(max=0.9)
        seen.append(x.tolist())

    descend(optimizer, lambda: -x[1] - x[0] / 100, 4, clamp)
    assert seen == [[0.9, 0]] * 3 + [[0, 0.9]]


@every_kind
def test_under_a_constraint_a_write_leaves_other_layers_alone(kind):
    a, b = (torch.tensor([0.9, 0.0], requires_grad=True) for _ in "ab")
    optimizer = build(kind, [a, b], 0.25, px.Sparsity(0.5, per_tensor=True), latent=True)
    descend(optimizer, lambda: -a[1] - b[1], 3)
    b.data.copy_(torch.tensor([0.9, 0.1]))
    descend(optimizer, lambda: -a[1] - b[1])
    assert (a.tolist(), b.tolist()) == ([0, 1], [0.9, 0])


@every_kind
@pytest.mark.parametrize("prox", [px.Sparsity(0.0), px.L1(0.01), px.L0(1e-4)], ids=repr)
@pytest.mark.parametrize("trained_first", [False, True])
def test_a_thawed_layer_keeps_its_weights(kind, prox, trained_first):
    job = whole_batches(kind, prox=prox).train(int(trained_first))
    weight = job.model[0].weight.requires_grad_(False)
    job.train(3)
    before = weight.clone()
    weight.requires_grad_(True)
    for group in job.optimizer.param_groups:
        group["lr"] = 0.0
    job.train(1)
    torch.testing.assert_close(weight, before)


@every_kind
def test_reloading_after_divergence_leaves_no_nan_behind(kind):
    job = whole_batches(kind, prox=px.Sparsity(0.5))
    job.model[0].weight.data[0] = torch.nan
    WRITES["load"](job.train(1).model, mlp())
    expected = whole_batches(kind, prox=px.Sparsity(0.5)).train(1).model
    assert_models_close(job.train(1).model, expected)


@recursive_kinds
def test_a_write_between_the_anchor_and_its_first_step(kind):
    x = torch.zeros(1, requires_grad=True)
    optimizer = build(kind, [x], 0.25, None)
    descend(optimizer, x.square, 0)
    x.data.fill_(4)
    optimizer.step(lambda: x.square().backward())
    assert x.item() == 2


@every_kind
@pytest.mark.parametrize("prox", [px.Sparsity(0.6, softness=0.5), px.L1(0.03)], ids=repr)
def test_an_average_is_projected(kind, prox):
    job = Job(kind, prox=prox, latent=True, lr=0.3)
    average = torch.optim.swa_utils.AveragedModel(job.model)
    for _ in range(3):
        average.update_parameters(job.model)
        job.train(1)
    layers = average.module[0], average.module[2]
    dense, bias = torch.cat([layer.weight.flatten() for layer in layers]), layers[0].bias.clone()
    before = job.snapshot()[0]
    px.project(average, job.model, job.optimizer)
    if isinstance(prox, px.Sparsity):
        kept = dense.abs() > dense.abs().sort().values[33]
    else:
        kept = torch.cat([job.model[i].weight.flatten() for i in (0, 2)]) != 0
    assert dense.all() and not kept.all()
    assert torch.equal(torch.cat([layer.weight.flatten() for layer in layers]), dense * kept)
    assert torch.equal(layers[0].bias, bias)
    torch.testing.assert_close(job.model.state_dict(), before, rtol=0, atol=0)


def test_project_names_what_is_wrong():
    job = Job("hook").train(1)
    for arguments, message in [
        ((mlp(nn.Linear(8, 8)), job.model, job.optimizer), "differ"),
        ((job.model, mlp(), job.optimizer), "no prox on this model"),
        ((job.model, job.model, job.optimizer), "before you load"),
    ]:
        with pytest.raises(ValueError, match=message):
            px.project(*arguments)
    job = Job("sgd", prox=px.Sparsity(0.5))
    px.Ramp(job.optimizer, 100)
    with pytest.warns(UserWarning, match="ramp"):
        px.project(mlp(), job.train(1).model, job.optimizer)


@every_kind
@pytest.mark.parametrize("prox", [px.Sparsity(0.5), px.NM(2, 4), px.L0(0.01)], ids=repr)
@pytest.mark.parametrize("edit", ["rewind", "flip", "rescale"])
def test_a_write_within_the_mask_is_kept(kind, prox, edit):
    job = whole_batches(kind, prox=prox, lr=0.5).train(2)
    for p, start in zip(job.model.parameters(), mlp().parameters(), strict=True):
        p.data.copy_({"rewind": start * (p != 0), "flip": -p, "rescale": p / 4}[edit])
    fresh = whole_batches(kind, copy.deepcopy(job.model), prox=prox, lr=0.5)
    assert_models_close(job.train(1).model, fresh.train(1).model)


def test_freezing_after_training_does_not_change_what_is_projected():
    model, average = mlp(), mlp()
    model[2].requires_grad_(False)
    job = Job("hook", model, prox=px.Sparsity(0.5)).train(1)
    px.project(average, model.requires_grad_(False), job.optimizer)
    assert [row.zeros for row in px.sparsity_report(average).layers] == [16, 0]


@pytest.mark.parametrize("prox", [px.Sparsity(0.99), px.NM(2, 4), px.L1(1)], ids=repr)
def test_a_large_weight_is_watched_through_a_sample(prox):
    x, slope = torch.randn(512, 512, requires_grad=True), torch.randn(512, 512)
    optimizer = build("sgd", [x], 0.1, prox, latent=True)
    descend(optimizer, lambda: (x * slope).sum(), 2)
    written = x.data.copy_(x.flip(1)).clone()
    optimizer.param_groups[0]["lr"] = 0.0
    optimizer.step()
    assert torch.equal(x, written)


@pytest.mark.parametrize("dim", [0, 1])
@pytest.mark.parametrize("position", [0, 1, 2, 511])
def test_a_write_to_any_row_or_column_of_a_large_weight_is_kept(dim, position):
    x = torch.randn(512, 512, requires_grad=True)
    optimizer = build("sgd", [x], 0.0, px.Sparsity(0.7, softness=1), latent=True)
    optimizer.step()
    x.data.select(dim, position).neg_()
    written = x.detach().clone()
    optimizer.step()
    assert torch.equal(x, written)
