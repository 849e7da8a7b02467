import copy
import math

import pytest
import schedulefree
import torch
from torch import nn
from torch.nn.utils import prune

import torch_proxas as px
from tests.support import OURS, Job, assert_models_close, descend, mlp, same

OPTIMIZERS = {
    **{kind: lambda params, kind=kind: OURS[kind](params, 0.05, momentum=0.5) for kind in OURS},
    "SGD": lambda params: torch.optim.SGD(params, 0.05, momentum=0.9),
    "AdamW": lambda params: torch.optim.AdamW(params, 0.02),
    "RMSprop": torch.optim.RMSprop,
    "Adagrad": torch.optim.Adagrad,
    "Adafactor": torch.optim.Adafactor,
    "LBFGS": lambda params: torch.optim.LBFGS(params, 0.1, max_iter=1),
}


def start(kind, target=0.75, model=None, steps=8, **options):
    job = Job(kind if kind in OURS else "sgd", model)
    job.optimizer = OPTIMIZERS[kind](job.model.parameters())
    options = {"include": nn.Linear, **options}
    job.owner = px.sparsify(job.model, job.optimizer, target, steps=steps, **options)
    return job


def zeros(model):
    return [row.zeros for row in px.sparsity_report(model).layers]


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize(
    ("target", "count"),
    [(0.75, 42), (px.NM(1, 4), 42), (px.Group(px.Sparsity(0.25, per_tensor=True)), 16)],
    ids=repr,
)
def test_any_optimizer_ends_at_the_target_and_resumes(kind, target, count):
    job, resumed = start(kind, target, steps=12).train(1), start(kind, target, steps=12)
    for name in ("model", "optimizer", "sampler", "anchors"):
        getattr(resumed, name).load_state_dict(copy.deepcopy(getattr(job, name).state_dict()))
    assert sum(zeros(job.train(2).model)) == count
    assert_models_close(resumed.train(2).model, job.model, 0)


@pytest.mark.parametrize("kind", OURS)
def test_our_optimizers_on_whole_batches_prune_as_sgd_does(kind, float64):
    jobs = [start(kind), start("SGD")]
    jobs[1].optimizer.param_groups[0]["momentum"] = 0.5
    for job in jobs:
        batch = next(iter(px.weighted_loader(job.data, px.FullSampler(24, 24))))
        descend(job.optimizer, lambda job=job, batch=batch: job.loss(batch), 8)
    assert_models_close(jobs[0].model, jobs[1].model)


def test_the_method_under_adam_written_out(float64):
    steps, layer = 100, nn.Linear(12, 10, bias=False)
    x, z = layer.weight, layer.weight.detach().clone()
    twin = z.clone().requires_grad_()
    optimizer, plain = (torch.optim.Adam([p], 0.01) for p in (x, twin))
    px.sparsify(layer, optimizer, 0.5, steps=steps)
    is_kept, bar = torch.ones_like(z).bool(), 0
    for t in range(1, steps + 1):
        x.grad = twin.grad = torch.randn_like(z) * torch.arange(1, 13)
        before = twin.detach().clone()
        optimizer.step(), plain.step()
        move = twin.detach() - before
        z = torch.where(is_kept, z + move, 0.95 * (z + 0.5 * move))
        if (60 - t) % 4 == 0:
            v = plain.state[twin]["exp_avg_sq"]
            score = z.abs() * (v.mean(1, keepdim=True) * v.mean(0) / v.mean()).sqrt()
            count = math.ceil(60 * (1 - 0.6 * (1 - min(t / 60, 1)) ** 3))
            limit = score.flatten().sort().values[count - 1]
            is_kept, bar = score > limit, z.abs() * limit / score
        kept = ((1 - (bar / z) ** 4).clamp(min=0) ** 0.25).clamp(min=1e-3) * is_kept
        torch.testing.assert_close(x.detach(), kept * z)


@pytest.mark.parametrize("kind", ["SGD", "AdamW"])
@pytest.mark.parametrize("steps", [1, 2, 3, 51, 77])
def test_a_run_of_any_length_ends_at_the_target_and_stays(kind, steps):
    job = start(kind, steps=steps)
    batch = next(iter(job.loader))
    for extra in (steps, 1):
        descend(job.optimizer, lambda: job.loss(batch), extra)
        assert sum(zeros(job.model)) == 42


@pytest.mark.parametrize("kind", ["SGD", "AdamW"])
def test_a_sparse_model_is_pruned_onward(kind):
    job, seen = start(kind, 0.75).train(2), []
    px.sparsify(job.model, job.optimizer, 0.875, steps=100, include="*")
    batch = next(iter(job.loader))
    descend(job.optimizer, lambda: job.loss(batch), 100, lambda: seen.append(sum(zeros(job.model))))
    assert seen == sorted(seen) and (seen[0], seen[-1]) == (42, 49)
    with pytest.raises(ValueError, match=r"already 87\.50% zero"):
        start(kind, 0.5, job.model)


@pytest.mark.parametrize("kind", ["SGD", "AdamW"])
def test_dense_weights_loaded_late_in_the_run_are_pruned_again(kind):
    job = start(kind).train(3)
    job.model.load_state_dict(mlp().state_dict())
    assert sum(zeros(job.train(1).model)) == 42


@pytest.mark.parametrize("kind", ["SGD", "AdamW"])
def test_no_layer_is_emptied(kind):
    model = mlp()
    model[0].weight.data *= 1e4
    job = start(kind, 0.95, model)
    job.optimizer.param_groups[0]["lr"] = 1e-6
    assert zeros(job.train(2).model) == [31, 23]


def test_a_layer_that_starts_at_zero_is_not_taken_for_pruned():
    model = mlp()
    nn.init.zeros_(model[2].weight)
    job = start("AdamW", 0.25, model, steps=400)
    assert zeros(job.train(1).model) == [0, 0]


def test_bfloat16_meta_and_per_tensor():
    job = start("AdamW", px.Sparsity(0.75, per_tensor=True), mlp().bfloat16())
    assert zeros(job.train(2).model) == [24, 18]
    job = start("AdamW", model=mlp().to("meta")).train(2)
    assert job.owner.state_dict()["param_groups"][0]["steps_taken"] == 8


def test_a_schedule_free_model_is_sparse_in_both_modes():
    job = Job("sgd")
    job.optimizer = schedulefree.AdamWScheduleFree(job.model.parameters(), 0.02)
    px.sparsify(job.model, job.optimizer, 0.75, steps=8)
    job.optimizer.train()
    trained = copy.deepcopy(job.train(2).model)
    job.optimizer.eval()
    assert zeros(job.model) == [24, 0] and not same(job.model.state_dict(), trained.state_dict())
    job.optimizer.train()
    assert_models_close(job.model, trained)


def test_a_skipped_batch_does_not_count_under_our_optimizers():
    job = start("sarah").train(1)
    before = job.snapshot()
    job.optimizer.step(lambda: None)
    assert same(job.snapshot(), before)


def test_an_average_takes_the_models_mask():
    job, average = start("AdamW").train(2), mlp()
    px.project(average, job.model, job.optimizer)
    assert same(px.pruning_masks(average), px.pruning_masks(job.model))


def layers():
    blocks = [nn.ModuleDict({"q": nn.Linear(4, 4), "conv": nn.Conv1d(4, 4, 1)}) for _ in "ab"]
    parts = {"words": nn.Embedding(4, 4), "blocks": nn.ModuleList(blocks), "head": nn.Linear(4, 4)}
    return nn.ModuleDict(parts)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "blocks.0.q blocks.0.conv blocks.1.q blocks.1.conv"),
        ({"exclude": "blocks.0"}, "blocks.1.q blocks.1.conv"),
        ({"exclude": [nn.Conv1d, "blocks.1.q.weight"]}, "blocks.0.q"),
        ({"include": ["*.q", "words"]}, "words blocks.0.q blocks.1.q"),
        ({"include": nn.Linear, "exclude": "blocks.?.q"}, "head"),
    ],
)
def test_include_and_exclude(options, expected):
    model = layers()
    wrapped = torch.compile(model, backend="eager")
    handle = px.sparsify(wrapped, torch.optim.SGD(model.parameters()), 0.5, steps=1, **options)
    assert handle.pruned == tuple(f"{name}.weight" for name in expected.split())


def test_the_handle_prints_both_sets():
    model = layers()
    model["blocks"][0].requires_grad_(False)
    optimizer = torch.optim.SGD(p for name, p in model.named_parameters() if "1.conv" not in name)
    lines = repr(px.sparsify(model, optimizer, 0.5, steps=10)).splitlines()
    assert "on 16 of 116 parameters" in lines[0] and "from step 6" in lines[0]
    assert lines[1:9] == [
        "pruned:",
        "  blocks.1.q.weight",
        "spared:",
        "  words.weight: embedding",
        "  blocks.0.q.weight: frozen",
        "  blocks.0.conv.weight: frozen",
        "  blocks.1.conv.weight: not in this optimizer",
        "  head.weight: output head",
    ]


def adapted():
    model = layers().requires_grad_(False)
    model["blocks"][0].update({"lora_A": nn.Linear(4, 2), "lora_B": nn.Linear(2, 4)})
    return model


@pytest.mark.parametrize(
    ("build", "arguments", "message"),
    [
        (layers, {"include": "q"}, r"write '\*\.q'"),
        (layers, {"exclude": "haed"}, "did you mean 'head'"),
        (layers, {"exclude": nn.GRU}, "matches no parameter"),
        (layers, {"exclude": [3]}, "names, glob patterns"),
        (layers, {"target": 90}, "write 90% as 0.9"),
        (layers, {"target": "2:4"}, r"NM\(2, 4\)"),
        (layers, {"target": 0.99}, "lower the target"),
        (layers, {"target": px.NM(2, 3)}, "does not fit its shape"),
        (layers, {"steps": 0}, "steps must"),
        (adapted, {}, "Merge them"),
        (lambda: nn.LazyLinear(2), {}, "one forward pass"),
    ],
)
def test_bad_use_names_the_fix_and_attaches_nothing(build, arguments, message):
    model = build()
    optimizer = torch.optim.SGD(model.parameters())
    with pytest.raises((ValueError, TypeError), match=message):
        px.sparsify(model, optimizer, **{"target": 0.5, "steps": 5, **arguments})
    assert not optimizer._optimizer_step_post_hooks


def test_another_models_optimizer_or_latent_weights_are_refused():
    job = Job("sgd", latent=True)
    with pytest.raises(ValueError, match="this model's parameters"):
        px.sparsify(mlp(), job.optimizer, 0.5, steps=5)
    with pytest.raises(ValueError, match="drop latent=True"):
        px.sparsify(job.model, job.optimizer, 0.5, steps=5)


@pytest.mark.parametrize("kind", ["SGD", "AdamW"])
@pytest.mark.parametrize("epochs", [1, 3])
def test_the_other_layers_make_up_for_a_frozen_one(kind, epochs):
    job = start(kind, 0.5, steps=16).train(epochs)
    before = job.model[0].weight.requires_grad_(False).clone()
    assert sum(zeros(job.train(3).model)) == 28 and torch.equal(job.model[0].weight, before)


@pytest.mark.parametrize("other", ["factored", "unused"])
def test_a_weight_without_a_second_moment_is_not_pruned_first(other):
    model = nn.ModuleList(nn.Linear(20, 20, bias=False) for _ in "ab")
    optimizer = torch.optim.Adam(model.parameters(), 1e-6)
    px.sparsify(model, optimizer, 0.5, steps=1, include="*")
    if other == "factored":
        optimizer.state[model[1].weight]["row_var"] = torch.ones(20)
    descend(optimizer, model[0].weight.sum)
    assert zeros(model) == pytest.approx([200, 200], abs=30)


def test_what_would_end_off_target_is_refused_or_announced():
    job = start("AdamW")
    with pytest.raises(ValueError, match="earlier sparsify"):
        px.sparsify(job.model, job.optimizer, 0.8, steps=5, include="0")
    prune.l1_unstructured(layer := nn.Linear(4, 4), "weight", 0.5)
    with pytest.raises(ValueError, match=r"prune\.remove"):
        start("SGD", model=layer)
    with pytest.warns(UserWarning, match="own dimension"):
        start("SGD", px.Group(px.Sparsity(0.5)), nn.ConvTranspose1d(4, 4, 1), include="*")
