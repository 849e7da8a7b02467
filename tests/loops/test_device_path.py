"""The path that devices take, held to the host's. Without a GPU it is forced on CPU tensors."""

import contextlib
import copy
import sys

import pytest
import torch
from torch import nn

import torch_proxas as px
from examples.benchmarks import large_models
from examples.benchmarks.meter import Meter
from tests.support import Job, build, descend, every_kind, recursive_kinds, same
from torch_proxas._core import _packs

PENALTIES = [
    px.MCP(0.5),
    px.Sparsity(0.6),
    px.Sparsity(0.6, softness=0.5),
    px.Sparsity(0.6, per_tensor=True, softness=0.5),
    px.NM(2, 4),
    px.Group(px.Sparsity(0.4)),
    px.Group(px.L1(1.0), dim=1),
]
TARGETS = [0.7, px.Sparsity(0.7, per_tensor=True), px.NM(1, 4)]


@pytest.fixture
def as_device(monkeypatch):
    """Within it, no tensor counts as readable, and packs are so small that they cut and join."""

    @contextlib.contextmanager
    def forced():
        with monkeypatch.context() as patch:
            for name, module in list(sys.modules.items()):
                if name.startswith("torch_proxas") and hasattr(module, "on_host"):
                    patch.setattr(module, "on_host", lambda x: False)
            for name in ("_CPU_PACK_PER_THREAD", "_CPU_ALONE", "_LEAST_DEVICE_PACK"):
                patch.setattr(_packs, name, 70)
            yield

    return forced


def layers(device="cpu", dtype=None):
    """Few values make many ties. The shapes repeat, exceed a pack, and lie in odd orders."""
    torch.manual_seed(0)
    linear = [nn.Linear(*shape) for shape in [(4, 3), (4, 3), (80, 3), (8, 20), (4, 3)]]
    model = nn.ModuleList([*linear, nn.Conv2d(4, 6, 2), nn.ConvTranspose2d(8, 3, 2)])
    for p in model.parameters():
        p.data = torch.randint(-4, 5, p.shape) / 4
    model[5].to(memory_format=torch.channels_last)
    return model.to(device, dtype or torch.get_default_dtype())


def run(model, optimizer, steps=3):
    """The second layer gets no gradient, and the fourth is overwritten in mid-run."""
    used = [p for name, p in model.named_parameters() if not name.startswith("1.")]
    generator = torch.Generator().manual_seed(1)
    slopes = [(torch.randint(-2, 3, p.shape, generator=generator) / 4).to(p) for p in used]
    for _ in range(2):
        descend(optimizer, lambda: sum(map(torch.sum, map(torch.mul, used, slopes))), steps)
        result = [p.detach().cpu().clone() for p in model.parameters()]
        model[3].weight.data.copy_(model[3].weight.flip(0))
    return result


def assert_equal(found, expected):
    assert same([x == 0 for x in found], [x == 0 for x in expected])
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("kind", ["sgd", pytest.param("sarah", marks=pytest.mark.slow), "hook"])
@pytest.mark.parametrize("prox", PENALTIES, ids=repr)
@pytest.mark.parametrize(("latent", "dtype"), [(True, None), (False, torch.bfloat16)], ids=str)
def test_a_prox_gives_the_same_as_on_the_host(device, as_device, kind, prox, latent, dtype):
    def trained(device):
        model = layers(device, dtype)
        options = {
            "latent": latent,
            "momentum": 0.5,
            "weight_decay": 0.25,
            "pruned_grad_scale": 0.5,
        }
        return run(model, build(kind, px.param_groups(model, prox), 0.125, prox, **options), 2)

    expected = trained("cpu")
    with as_device():
        assert_equal(trained(device), expected)


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam])
@pytest.mark.parametrize("target", TARGETS, ids=repr)
def test_sparsify_gives_the_same_as_on_the_host(device, as_device, kind, target):
    def trained(device):
        model = layers(device)
        if kind is torch.optim.Adam:
            # Its scores are sums, whose rounding must not decide between equal weights.
            for p in model.parameters():
                p.data += torch.rand(p.shape).to(p) / 8
        optimizer = kind(model.parameters(), 0.125)
        px.sparsify(model, optimizer, target, steps=6, include="*")
        model[0].requires_grad_(False)
        return run(model, optimizer)

    expected = trained("cpu")
    with as_device():
        assert_equal(trained(device), expected)


@pytest.mark.parametrize(
    "prox",
    [None, *PENALTIES, pytest.param(lambda x, step: x.clamp(max=0.5), id="function")],
    ids=repr,
)
@pytest.mark.parametrize("momentum", [0, 0.9])
def test_a_narrow_step_is_the_float32_step_rounded_once(as_device, prox, momentum):
    narrow = layers(dtype=torch.bfloat16)
    narrow[2].float()
    wide = copy.deepcopy(narrow).float()
    for p, q in list(zip(narrow.parameters(), wide.parameters(), strict=True))[1:]:
        p.grad = torch.randn_like(p)
        q.grad = p.grad.float()
    options = {"momentum": momentum, "weight_decay": 0.1, "max_grad_norm": 5}
    with as_device():
        for model in (narrow, wide):
            groups = px.param_groups(model, prox) if prox else model.parameters()
            px.ProxSGD_AS(groups, 0.3, **options).step()
    pairs = list(zip(narrow.parameters(), wide.parameters(), strict=True))
    assert_equal([p for p, _ in pairs], [q.to(p.dtype) for p, q in pairs])


@pytest.mark.parametrize("name", list(large_models.STEPS)[1:])
def test_a_step_waits_for_nothing_and_counts_packs_not_tensors(name):
    counts = []
    for tensors in (4, 40):
        model = large_models.layers(tensors, 1024 * tensors, device="meta", dtype=torch.bfloat16)
        meters = large_models.steady_steps(large_models.STEPS[name], model)
        assert not any(meter.waits for meter in meters)
        counts.append([meter.operations for meter in meters])
    assert counts[0] == counts[1] and min(counts[0]) > 3


@pytest.mark.slow
@pytest.mark.parametrize("name", list(large_models.STEPS)[1:])
@pytest.mark.parametrize("shape", [(22_360, 22_360), (2, 16_384, 16_384)], ids=str)
def test_a_step_on_a_billion_weights_holds_under_a_byte_for_each(name, shape):
    if "Group" in name and len(shape) > 2:
        pytest.skip("Group reads whole slices, as the manual says")
    model = nn.ModuleList((nn.Linear, nn.Conv1d)[len(shape) - 2](1, 1, 1) for _ in range(2))
    for layer in model:
        layer.weight = nn.Parameter(torch.empty(shape, device="meta", dtype=torch.bfloat16))
        layer.bias = None
    for meter in large_models.steady_steps(large_models.STEPS[name], model):
        assert 0 < meter.peak <= large_models.size(model)


def test_sarah_holds_one_copy_of_the_weights():
    assert 1 <= large_models.recursive_copies(3) < 1.15


@pytest.mark.skipif(not torch.cuda.is_available(), reason="only a real GPU can report its waits")
@pytest.mark.parametrize("name", large_models.STEPS)
def test_cuda_reports_no_wait(name):
    model = large_models.layers(4, 10**6, device="cuda")
    for p in model.parameters():
        p.grad = torch.randn_like(p)
    optimizer = large_models.STEPS[name](model)
    for _ in range(4):
        optimizer.step()
    torch.cuda.set_sync_debug_mode("error")
    try:
        for _ in range(3):
            optimizer.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")


def test_an_empty_layer_is_reported_one_look_late(device, as_device):
    model = layers(device)
    optimizer = px.ProxSGD_AS(px.param_groups(model, px.L1(0.01)), 0.1)
    nn.init.zeros_(model[1].weight)
    with as_device(), pytest.warns(UserWarning, match=r"emptied .* \(3, 4\)") as said:
        optimizer.step()
        assert not said
        optimizer.step()
    assert len(said) == 1


def test_channels_are_removed_again_after_a_late_load(as_device):
    job = Job("sgd")
    dense = copy.deepcopy(job.model.state_dict())
    px.sparsify(job.model, job.optimizer, px.Channels(0.5), steps=4, example_inputs=job.data[:2][0])
    with as_device():
        job.train(1).model.load_state_dict(dense)
        assert job.train(8).model[0].weight.any(dim=1).sum() == 4


@pytest.mark.parametrize("smoothing", [0, 0.5])
def test_scores_on_a_device_give_the_same_sampler(device, as_device, smoothing):
    def fed(device):
        sampler = px.IndependentSampler([1] * 9, 3, smoothing=smoothing, seed=0)
        early, generator = sampler.state_dict(), torch.Generator().manual_seed(0)
        for _ in range(2):
            for _ in sampler:
                indices = torch.randint(9, (6,), generator=generator)
                sampler.update_scores(indices, torch.rand(6, generator=generator).to(device))
        return early["scores"].cpu(), list(copy.deepcopy(sampler)), sampler.probabilities

    expected = fed("cpu")
    with as_device():
        assert same(fed(device), expected)


@pytest.mark.parametrize(("index", "score"), [(0, torch.nan), (0, -1.0), (3, 1.0), (-1, 1.0)])
def test_a_bad_score_on_a_device_is_dropped_and_reported_at_the_next_epoch(as_device, index, score):
    sampler = px.IndependentSampler([1, 1, 1], 1)
    with as_device():
        sampler.update_scores(torch.tensor([1, index]), torch.tensor([9, score]))
        sampler.update_scores(torch.tensor([2]), torch.tensor([2.0]))
        with pytest.raises(ValueError, match="dropped that call"):
            list(sampler)
        list(sampler)
    assert sampler.probabilities.tolist() == pytest.approx([0.25, 0.25, 0.5])


def test_a_draw_and_its_scores_wait_for_nothing():
    sampler = px.IndependentSampler([1] * 9, 3)
    draw = sampler.draw(0)
    logits = torch.empty(len(draw.indices), 5, device="meta")
    with Meter() as meter:
        draw.mean(logits, torch.ones(logits.shape))
        sampler.update_scores(draw.indices, px.logit_scores(logits, draw.indices % 5))
    assert meter.operations and not meter.waits


@every_kind
@pytest.mark.parametrize(
    "prox", [*PENALTIES[:5], px.Group(px.L1(0.1)), 0.5, px.Channels(0.5)], ids=repr
)
def test_the_default_device_is_harmless(kind, prox):
    def trained(default):
        is_penalty = isinstance(prox, px.Penalty)
        job = Job(kind, prox=prox if is_penalty else px.L1(0), latent=is_penalty, momentum=0.5)
        with torch.device(default):
            if not is_penalty:
                inputs = job.data[:2][0]
                px.sparsify(job.model, job.optimizer, prox, steps=4, example_inputs=inputs)
            job.train(1).optimizer.load_state_dict(job.optimizer.state_dict())
            job.sampler.update_scores([0], [3.0])
            return job.train(1).model.state_dict()

    assert same(trained("meta"), trained("cpu"))


@every_kind
def test_capture_in_a_cuda_graph_is_refused_before_anything_changes(kind, monkeypatch):
    job = Job(kind).train(1)
    before, batch = job.snapshot(), next(iter(job.loader))
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="outside the graph"):
        job.step(batch)
    assert same(job.snapshot(), before)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sgd", "sarah", "hook", "sparsify"])
def test_a_compiled_step_gives_the_same_and_is_not_traced_again(kind, float64):
    def trained(compiled):
        model = layers()
        if kind == "sparsify":
            optimizer = torch.optim.AdamW(model.parameters(), 0.1)
            px.sparsify(model, optimizer, 0.5, steps=10, include="*")
        else:
            optimizer = build(kind, model.parameters(), 0.1, px.Sparsity(0.5), latent=True)
        optimizer.step = compiled(optimizer.step)
        return run(model, optimizer, 6)

    torch.compiler.reset()
    with torch._dynamo.config.patch(cache_size_limit=4, fail_on_cache_limit_hit=True):
        assert_equal(trained(torch.compile(backend="eager")), trained(lambda step: step))


@recursive_kinds
def test_an_interrupted_recursion_asks_for_an_anchor(kind, monkeypatch):
    job = Job(kind, damping=0.5).train(1)
    batch = next(iter(job.loader))
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(torch, "_foreach_mul_", None)
        job.step(batch)
    with pytest.raises(RuntimeError, match="needs an anchor"):
        job.step(batch)
