"""What `prune` reads, what it leaves alone, and how it fails."""

import copy
import itertools

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_proxas as px
from tests.pruning.calibration.cases import (
    correlated,
    distance,
    from_zoo,
    mlp,
    pruned,
    share_of_zeros,
)
from tests.support import same, torchrun
from torch_proxas.pruning._calibration import _distillation, _originals
from torch_proxas.pruning._methods._calibrated import Calibrated

X = correlated(64)


def state(model):
    return copy.deepcopy(model.state_dict())


@pytest.mark.parametrize(
    "batches",
    [
        lambda: DataLoader(TensorDataset(X, torch.arange(64)), 16),
        lambda: ((x,) for x in X.split(16)),
        lambda: [{"input": x, "labels": x[:, 0]} for x in X.split(16)],
        lambda: px.weighted_loader(TensorDataset(X, X), px.FullSampler(64, 16)),
    ],
)
def test_batches_of_every_form_give_the_same_weights(batches):
    assert same(state(pruned(mlp(), batches(), 0.5)), state(pruned(mlp(), X.split(16), 0.5)))


def test_it_reads_only_the_first_examples():
    endless = itertools.cycle(X.split(16))
    model = pruned(mlp(), endless, 0.5, examples=20)
    assert same(state(model), state(pruned(mlp(), X[:20].split(16), 0.5)))
    assert torch.equal(next(endless), X[32:48])


def test_the_global_random_state_plays_no_part_and_stays():
    dense, batch = from_zoo("GPT-2")
    found = []
    for seed in (1, 2):
        before = torch.manual_seed(seed).get_state()
        found.append(state(pruned(dense.train(), [batch], 0.5, steps=3)))
        assert torch.equal(torch.get_rng_state(), before)
    assert same(*found)


@pytest.mark.parametrize("context", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_modes_gradients_hooks_and_buffers_stay(context):
    model, batch = from_zoo("ResNet", 8)
    expected, calls = state(pruned(model, [batch], 0.5, steps=2)), []
    model.train().layer1.eval().requires_grad_(False)
    model.conv1.weight.grad = gradient = torch.ones_like(model.conv1.weight)
    model.conv1.weight.register_hook(calls.append)
    model.layer2.register_forward_hook(lambda *_: None)

    def marks():
        layers = [(m.training, list(vars(m)), list(m._forward_hooks)) for m in model.modules()]
        return layers, [(id(p), p.requires_grad, id(p.grad)) for p in model.parameters()]

    before = marks()
    with context():
        px.prune(model, [batch], 0.5, steps=2)
    assert marks() == before and not calls and gradient.eq(1).all()
    assert same(state(model), expected)


@pytest.mark.parametrize("target", [0.8, px.NM(1, 4), px.Channels(0.5)])
def test_zeros_that_are_there_stay(target):
    model = pruned(mlp(), [X], px.NM(2, 4))
    zeros = model[2].weight == 0
    px.prune(model, [X], target, steps=2)
    assert not model[2].weight[zeros].any()


def test_freeze_mask_goes_on_from_it():
    model = pruned(mlp(), [X], 0.7)
    before, optimizer = model[0].weight.clone(), torch.optim.Adam(model.parameters())
    px.freeze_mask(model, optimizer)
    model(X).sum().backward()
    optimizer.step()
    assert torch.equal(model[0].weight != 0, before != 0) and not model[0].weight.equal(before)


def test_the_second_stage_brings_new_outputs_closer_under_the_same_mask():
    dense, x = mlp(), correlated(1024)
    first, second = pruned(dense, [x[:448]], 0.8), pruned(dense, [x[:512]], 0.8, steps=100)
    assert distance(second, dense, x[512:]) < 0.9 * distance(first, dense, x[512:])
    assert torch.equal(first[2].weight == 0, second[2].weight == 0)


def test_a_second_stage_that_does_harm_is_dropped(monkeypatch):
    monkeypatch.setattr(_distillation, "_STEP", 100.0)
    monkeypatch.setattr(_distillation, "_REACH", 1e9)
    model = mlp()
    assert "second stage dropped" in repr(px.prune(model, [X], 0.5, steps=5))
    # The first stage has not seen the held-out eighth either.
    assert same(state(model), state(pruned(mlp(), [X[:56]], 0.5)))


@pytest.mark.parametrize("name", ["Llama", "T5", "ResNet", "LSTM"])
@pytest.mark.slow
def test_visiting_a_device_gives_the_same_weights(name):
    model, batch = from_zoo(name, 8)
    found = [state(pruned(model, [batch] * 2, 0.5, steps=2, device=d)) for d in (None, "cpu")]
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("in_memory", [0, 1 << 20])
@pytest.mark.parametrize("fault", [KeyboardInterrupt, MemoryError])
def test_a_failure_in_the_middle_leaves_the_model_as_it_was(fault, in_memory, monkeypatch):
    model, commit_, counter = mlp(), Calibrated._commit_, itertools.count()
    before = state(model)

    def failing(*args):
        commit_(*args)
        if next(counter):
            raise fault

    monkeypatch.setattr(Calibrated, "_commit_", failing)
    monkeypatch.setattr(_originals, "_IN_MEMORY", in_memory)
    with pytest.raises(fault):
        px.prune(model, [X], 0.5)
    assert same(state(model), before) and "forward" not in vars(model[0])


@pytest.mark.parametrize(
    ("batches", "target", "options", "message"),
    [
        ([], 0.5, {}, "no examples"),
        ([X[:0]], 0.5, {}, "no examples"),
        ([X, X * torch.nan], 0.5, {}, "batch 1 holds NaN"),
        ([X * torch.inf], 0.5, {}, "not finite"),
        (["some text"], 0.5, {}, "tokenize"),
        (TensorDataset(X), 0.5, {}, "DataLoader"),
        ([X], 1.5, {}, "target"),
        ([X], px.L1(0.1), {}, "use sparsify"),
        ([X], 0.5, {"examples": 0}, "examples"),
        ([X[:1]], 0.5, {"steps": 1}, "two examples"),
        ([X], 0.5, {"device": "nowhere"}, "choose another"),
        ([X], 0.5, {"process_group": True}, "process group"),
        ([X], 0.5, {"forward": lambda model, x: model(x).argmax(1)}, "logits or features"),
    ],
)
def test_bad_input_names_its_fix_and_changes_nothing(batches, target, options, message):
    model = mlp()
    with pytest.raises((TypeError, ValueError), match=message):
        px.prune(model, batches, target, **options)
    assert same(state(model), state(mlp()))


def test_the_report_prints_each_layer():
    model = mlp()
    report = px.prune(model, [X], 0.5)
    assert report.pruned == ("0.weight", "2.weight") and report.spared["4.weight"] == "output head"
    assert f"2.weight  {share_of_zeros(model, ['2.weight']):>8.2%}" in repr(report)


@pytest.mark.slow
def test_two_ranks():
    torchrun(2, "-m", "tests.pruning.calibration.ranks")
