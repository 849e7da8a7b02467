import copy
import pickle
from contextlib import nullcontext

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

import torch_proxas as px
from tests.support import (
    OURS,
    Job,
    assert_models_close,
    build,
    every_kind,
    mlp,
    recursive_kinds,
    same,
)


@recursive_kinds
def test_previous_point_first_current_point_last(kind):
    job, seen = Job(kind), []
    job.anchor()
    hooks = []
    job.optimizer.register_step_post_hook(lambda *_: hooks.append(1))

    def closure():
        seen.append(job.model[0].weight.clone())
        return job.backward(next(iter(job.loader))), len(seen)

    points = []
    for calls in (1, 3, 5):
        points.append(job.model[0].weight.clone())
        assert job.optimizer.step(closure)[1] == calls
    assert same(seen, [points[i] for i in (0, 0, 1, 1, 2)]) and len(hooks) == 3


@every_kind
@pytest.mark.parametrize("set_to_none", [False, True])
def test_a_closure_may_clear_earlier_gradients(kind, set_to_none):
    job = Job(kind)
    job.anchor()
    for batch in job.loader:
        job.backward(batch)

        def closure(batch=batch):
            loss = job.loss(batch)
            job.model.zero_grad(set_to_none)
            loss.backward()

        job.optimizer.step(closure)
    assert_models_close(job.model, Job(kind).train(1).model, 0)


@every_kind
def test_a_closure_need_never_call_zero_grad(kind):
    job = Job(kind)
    job.anchor()
    for batch in job.loader:
        job.optimizer.step(lambda batch=batch: job.backward(batch))
    assert_models_close(job.model, Job(kind).train(1).model, 0)


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_earlier_gradients_count_as_in_sgd(kind):
    x = torch.zeros(1, requires_grad=True)
    optimizer = build(kind, [x], 1.0, px.L1(0.5))
    (2 * x).backward()
    optimizer.step(lambda: (3 * x).backward())
    assert x.item() == -4.5


@recursive_kinds
@pytest.mark.parametrize("steps", [0, 1])
def test_earlier_gradients_cannot_be_replayed(kind, steps):
    job = Job(kind)
    job.anchor()
    batch = next(iter(job.loader))
    for _ in range(steps):
        job.step(batch)
    job.backward(batch)
    before = copy.deepcopy([job.snapshot(), [p.grad for p in job.model.parameters()]])
    with pytest.raises(RuntimeError, match="inside the closure"):
        job.optimizer.step(lambda: job.backward(batch))
    assert same([job.snapshot(), [p.grad for p in job.model.parameters()]], before)


@every_kind
def test_a_closure_without_a_loss_skips_its_batch(kind):
    job = Job(kind, latent=True, momentum=0.9)
    job.anchor()
    with pytest.warns(UserWarning, match="backward") if kind != "hook" else nullcontext():
        job.optimizer.step(lambda: None)
    for batch in job.loader:
        job.step(batch)
        job.optimizer.step(lambda: None)
    assert same(job.snapshot(), Job(kind, latent=True, momentum=0.9).train(1).snapshot())


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_a_disabled_scaler_takes_a_closure(kind):
    x = torch.zeros(1, requires_grad=True)
    torch.amp.GradScaler("cpu", enabled=False).step(build(kind, [x], 1.0, px.L1(0.5)), x.backward)
    assert x.item() == -0.5


def time_first(rows):
    return nn.utils.rnn.pad_sequence(rows)


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 4, "collate_fn": time_first},
        {"batch_size": 4, "collate_fn": time_first, "num_workers": 1, "persistent_workers": True},
        {"batch_sampler": [[0], [1, 2, 3, 4]], "collate_fn": time_first},
        {"batch_size": 3, "collate_fn": lambda rows: {"x": time_first(rows), "s": torch.ones(9)}},
        {"batch_size": 3, "collate_fn": lambda rows: torch.stack(rows * 7)},
    ],
)
def test_an_anchor_counts_examples_whatever_their_layout(options):
    x = torch.zeros(1, requires_grad=True)
    optimizer = px.ProxSARAH_AS([x], 1.0)
    loader = DataLoader([torch.full((6,), i**2.0) for i in range(5)], **options)
    list(loader)
    optimizer.anchor(
        lambda b: (x * (b["x"] if isinstance(b, dict) else b)).mean().backward(), loader
    )
    optimizer.step(x.backward)
    assert x.item() == pytest.approx(-6)


@pytest.mark.filterwarnings("ignore:the closure has left")
def test_an_anchor_leaves_out_skipped_batches():
    x = torch.zeros(1, requires_grad=True)
    optimizer = px.ProxSPIDER_AS([x], 1.0)
    batches = torch.tensor([[2.0], [torch.nan], [4.0]])
    optimizer.anchor(lambda b: None if b.isnan() else (x * b).backward(), list(batches))
    optimizer.step(x.backward)
    assert x.item() == -3


def test_an_ordinary_loader_anchors_by_batch_length(float64):
    job = Job("sarah")

    def backward(batch):
        loss = F.cross_entropy(job.model(batch[0]), batch[1])
        loss.backward()
        return loss

    expected_loss, expected = job.anchor(), job.snapshot()[1]["state"]
    loss = job.optimizer.anchor(backward, DataLoader(job.data, batch_size=7, shuffle=True))
    torch.testing.assert_close([loss, job.snapshot()[1]["state"]], [expected_loss, expected])
    torch.testing.assert_close(loss, backward(job.data[:]).detach())


@every_kind
@pytest.mark.parametrize("failing_call", [1, 2])
def test_a_failing_closure_changes_nothing(kind, failing_call):
    layers = (nn.BatchNorm1d(8),) if kind in ("sarah", "spider") else ()
    job = Job(kind, mlp(*layers), latent=True, momentum=0.9).train(1)
    chosen, before, calls = px.RandomIterate(job.optimizer), job.snapshot(), []

    def closure(batch=None):
        calls.append(job.backward(next(iter(job.loader))))
        if len(calls) >= failing_call or not job.recursive:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        job.optimizer.step(closure)
    if job.recursive:
        with pytest.raises(KeyboardInterrupt):
            job.optimizer.anchor(closure, job.anchor_loader)
    assert same(job.snapshot(), before) and chosen.index == 0


@pytest.mark.parametrize("kind", OURS)
def test_a_prox_that_returns_nonsense_changes_nothing(kind):
    job = Job(kind, momentum=0.9).train(1)
    job.optimizer.param_groups[1]["prox"] = lambda x, step: x.sum()
    before = job.snapshot()
    with pytest.raises(ValueError, match="shape"):
        job.step(next(iter(job.loader)))
    assert same(job.snapshot(), before)


@recursive_kinds
def test_refusals_name_the_fix_and_change_nothing(kind):
    job = Job(kind)
    batch = next(iter(job.loader))

    def refused(call, message):
        before = job.snapshot()
        with pytest.raises((RuntimeError, ValueError), match=message):
            call()
        assert same(job.snapshot(), before)

    refused(lambda: job.step(batch), r"optimizer\.anchor\(")
    job.train(1)
    refused(job.optimizer.step, r"optimizer\.step\(lambda")
    refused(lambda: job.optimizer.step(lambda: job.loss(batch)), r"backward\(\)")
    refused(lambda: job.optimizer.anchor(job.backward, iter([])), "no batches")
    if kind == "sarah":
        refused(lambda: job.optimizer.anchor(job.backward, job.loader), "ProxSPIDER_AS")
        job.anchors.seek(1)
        refused(job.anchor, "part of the data")
    job.optimizer.add_param_group({"params": torch.ones(2, requires_grad=True)})
    refused(lambda: job.step(batch), "needs an anchor")
    job.train(1).model[0].bias.requires_grad_(False)
    refused(lambda: job.step(batch), "needs an anchor")


@pytest.mark.parametrize("kind", OURS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -1}, "lr must"),
        ({"momentum": -1}, "momentum"),
        ({"prox": 0.1}, "such as L0"),
        ({"prox": px.L0}, "such as L0"),
        ({"prox": px.NM(2, 3)}, "parameter 0 of group 2"),
        ({"prox": px.NM(1, 2), "fused": True}, "fused"),
    ],
)
def test_a_bad_group_is_not_added(kind, options, message):
    optimizer = Job(kind).optimizer
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.add_param_group({"params": [torch.ones(2, 2, requires_grad=True)], **options})
    assert (len(optimizer.param_groups), len(optimizer.state)) == (2, 4)


@pytest.mark.parametrize("kind", OURS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_between_anchors_continues_identically(kind, clone):
    job = Job(kind, mlp(nn.BatchNorm1d(8)), momentum=0.9, latent=True).train(1)
    twin = copy.copy(job)
    twin.model, twin.optimizer = clone((job.model, job.optimizer))
    for batch in job.loader:
        job.step(batch), twin.step(batch)
    assert_models_close(job.model, twin.model, 0)


@recursive_kinds
def test_public_methods_assign_no_attribute(kind):
    job = Job(kind)
    before = dict(vars(job.optimizer))
    job.train(1)
    assert all(value is before[name] for name, value in vars(job.optimizer).items())


@every_kind
def test_micro_batches_add_up(kind, float64):
    class Accumulating(Job):
        def backward(self, batch):
            (x, y), draw = batch
            parts = zip(x.split(2), y.split(2), draw.split(2), strict=True)
            return sum(Job.backward(self, ((x, y), part)) for x, y, part in parts)

    assert_models_close(Accumulating(kind).train().model, Job(kind).train().model)
