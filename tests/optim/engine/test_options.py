import itertools
import math

import pytest
import torch
from torch.optim import lr_scheduler

import torch_proxas as px
from tests import reference
from tests.support import OURS, Job, assert_models_close, every_kind, mlp, recursive_kinds, same


@every_kind
def test_momentum_and_weight_decay_are_those_of_sgd(kind, device):
    # On whole batches, every gradient estimate is the gradient.
    options = {"momentum": 0.9, "weight_decay": 0.1}
    job = Job(
        kind, mlp().to(device), prox=px.L1(0), sampler=px.UniformSampler(24, 24, steps=4), **options
    )
    job.anchor_loader = px.weighted_loader(job.data, px.FullSampler(24, 24))
    plain = Job("hook", mlp().to(device), sampler=px.UniformSampler(24, 24, steps=4), **options)
    plain.owner.remove()
    assert_models_close(job.train().model, plain.train().model)


@recursive_kinds
@pytest.mark.parametrize("damping", [0.0, 0.7])
def test_damping(kind, damping, device):
    expected = reference.train(Job(kind, mlp().to(device)), px.L1(0.02), damping=damping)
    assert_models_close(Job(kind, mlp().to(device), damping=damping).train().model, expected)


@pytest.mark.parametrize("kind", OURS)
def test_clipping_acts_on_the_estimate(kind, device):
    expected = reference.train(Job(kind, mlp().to(device)), px.L1(0.02), max_norm=0.1)
    assert_models_close(Job(kind, mlp().to(device), max_grad_norm=0.1).train().model, expected)


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_clip_grad_norm_between_backward_and_step(kind, float64):
    job = Job(kind)
    for batch in job.loader:
        job.optimizer.zero_grad()
        job.backward(batch)
        torch.nn.utils.clip_grad_norm_(job.model.parameters(), 0.1)
        job.optimizer.step()
    assert_models_close(job.model, reference.train(Job(kind), px.L1(0.02), 1, max_norm=0.1))


@every_kind
@pytest.mark.parametrize("prox", [px.L1(0.1), px.Sparsity(0.5)])
def test_latent_weights_by_hand(kind, prox, device):
    model = torch.nn.Linear(4, 3, bias=False).to(device)
    job = Job(
        kind,
        model,
        prox=prox,
        latent=True,
        pruned_grad_scale=0.5,
        weight_decay=0.1,
        momentum=0.5,
        sampler=px.UniformSampler(24, 24, steps=8),
    )
    job.anchor_loader = px.weighted_loader(job.data, px.FullSampler(24, 24))
    torch.nn.init.normal_(model.weight, std=0.1)
    z, velocity, step_sum = model.weight.detach().clone(), 0, 0
    job.anchor()
    for t, batch in enumerate(job.loader, 1):
        (grad,) = reference.gradient(job, model, batch)
        velocity = 0.5 * velocity + torch.where(model.weight == 0, grad / 2, grad) + 0.1 * z
        z = z - 0.1 * velocity
        step_sum += 0.1 * sum(0.5**age for age in range(t))
        job.step(batch)
        torch.testing.assert_close(model.weight.detach(), prox.prox(z, step_sum))
    assert (model.weight == 0).any()


def test_a_pruned_weight_returns_only_with_latent():
    for latent in (False, True):
        x = torch.tensor([1.0, 0.0], requires_grad=True)
        optimizer = px.ProxSGD_AS([x], 0.1, px.Sparsity(0.5), latent=latent)
        for _ in range(20):
            optimizer.step(lambda x=x: x[1].neg().backward())
        assert bool(x[1] > 0) == latent


@every_kind
def test_ramp_follows_the_cubic(kind):
    job = Job(kind, prox=px.Sparsity(0.75), latent=True, sampler=px.UniformSampler(24, 6, steps=7))
    ramp = px.Ramp(job.owner, 4)
    job.anchor()
    for t, batch in enumerate(job.loader):
        job.step(batch)
        ramp.step()
        zeros = sum(int((p == 0).sum()) for p in job.model.parameters())
        assert zeros == math.ceil(42 * (1 - (1 - min(t / 4, 1)) ** 3))


@pytest.mark.parametrize(
    ("prox", "expected"),
    [
        (px.L1(1), [0.125, 1.125, 2.125, 3.125]),
        (lambda x, step: x - step, [0.125, 1.125, 2.125, 3.125]),
        (px.Quantize(math.inf, [0]), [0.125, 0.25, 0.375, 0.5]),
        (px.NM(1, 4), [0, 0, 0, 4]),
    ],
)
def test_ramp_scales_every_kind_of_prox(prox, expected):
    x = torch.arange(1.0, 5, requires_grad=True)
    optimizer = px.ProxSGD_AS([x], 1.0, prox)
    ramp = px.Ramp(optimizer, 2)
    optimizer.step()
    assert x.tolist() == [1, 2, 3, 4]
    ramp.step()
    optimizer.step()
    assert x.tolist() == expected


SCHEDULERS = [
    lambda o: lr_scheduler.OneCycleLR(o, 0.2, total_steps=9),
    lambda o: lr_scheduler.CyclicLR(o, 0.0, 0.2, 2),
    lambda o: lr_scheduler.CosineAnnealingLR(o, 3),
    lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 2),
    lambda o: lr_scheduler.LambdaLR(o, lambda t: t / 4),
    lambda o: lr_scheduler.SequentialLR(
        o, [lr_scheduler.LinearLR(o), lr_scheduler.StepLR(o, 1)], [2]
    ),
]


@every_kind
@pytest.mark.parametrize("build", SCHEDULERS)
def test_stock_schedulers(kind, build, float64):
    jobs = [
        Job(k, momentum=0.9, sampler=px.UniformSampler(24, 24, steps=5)) for k in (kind, "hook")
    ]
    for job in jobs:
        job.anchor_loader = px.weighted_loader(job.data, px.FullSampler(24, 24))
        scheduler = build(job.optimizer)
        job.anchor()
        for batch in job.loader:
            job.step(batch)
            scheduler.step()
    assert_models_close(jobs[0].model, jobs[1].model)
    assert not same(jobs[0].model.state_dict(), mlp().state_dict())


@every_kind
def test_lr_may_be_a_tensor_or_zero(kind, device):
    trained = [
        Job(kind, mlp().to(device), lr=lr).train().model for lr in (0.1, torch.tensor(0.1), 0)
    ]
    assert_models_close(*trained[:2])
    assert_models_close(trained[2], mlp().to(device), 0)


def test_options_differ_by_group():
    a, b = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    optimizer = px.ProxSGD_AS(
        [{"params": a}, {"params": b, "lr": 0.5, "prox": None}], 0.25, px.L1(1)
    )
    optimizer.step(lambda: (a + b).backward())
    assert (a.item(), b.item()) == (0.5, 0.5)


@pytest.mark.parametrize(("kind", "buffers"), [("sgd", 0), ("sarah", 2), ("spider", 2)])
def test_state_size(kind, buffers):
    state = Job(kind).train().optimizer.state
    assert all(
        [x.shape for x in entries.values()] == [p.shape] * buffers for p, entries in state.items()
    )


@every_kind
def test_random_iterate_is_a_point_that_a_step_started_from(kind):
    job = Job(kind, latent=True)
    chosen, starts = px.RandomIterate(job.optimizer, seed=1), []
    job.anchor()
    for batch in itertools.chain(job.loader, job.loader):
        starts.append(job.snapshot()[0])
        job.step(batch)
    chosen.restore()
    assert chosen.index > 1 and same(job.model.state_dict(), starts[chosen.index - 1])


def test_random_iterate_is_uniform():
    indices = []
    for seed in range(800):
        optimizer = px.ProxSGD_AS([torch.ones(1, requires_grad=True)], 0.1)
        chosen = px.RandomIterate(optimizer, seed=seed)
        for _ in range(4):
            optimizer.step()
        indices.append(chosen.index)
    assert [indices.count(r) for r in (1, 2, 3, 4)] == pytest.approx([200] * 4, abs=45)


@every_kind
def test_emptying_a_layer_warns(kind):
    model = mlp()
    model[0].weight.data *= 100
    with pytest.warns(UserWarning, match=r"emptied .* shape \(3, 8\)"):
        Job(kind, model, prox=px.Sparsity(0.9)).train(1)


@pytest.mark.parametrize("prox", [px.LHalf(0.05), px.SCAD(0.3)], ids=repr)
def test_fused_equals_plain_and_does_not_recompile_for_a_new_lr(prox):
    start = [torch.randn(size) for size in (5000, 9000, 3, 4)]
    plain, fused = (
        px.ProxSGD_AS([x.clone().requires_grad_() for x in start], 0.1, prox, fused=on)
        for on in (False, True)
    )
    for step, lr in enumerate([0.1, 0.2, 0.0, 3.0]):
        for optimizer in (plain, fused):
            optimizer.param_groups[0]["lr"] = lr
            with torch._dynamo.config.patch(error_on_recompile=step > 0):
                optimizer.step()
        torch.testing.assert_close(fused.param_groups[0]["params"], plain.param_groups[0]["params"])
