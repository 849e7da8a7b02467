"""SARAH and SPIDER with lr="auto"."""

import copy
import itertools
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import TensorDataset

import torch_proxas as px
from tests.support import Job, assert_models_close, descend, recursive_kinds, same
from torch_proxas.prox._operand import Operand

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore:pruning emp")]


class Ridge(px.Penalty):
    def value(self, x):
        return x.square().sum() / 20

    def prox(self, x, step):
        return x / (1 + float(step) / 10)


PENALTIES = [
    px.L0(0.01),
    px.L1(0.01),
    px.LHalf(0.01),
    px.MCP(0.05),
    px.SCAD(0.05),
    px.LogSum(0.01, 0.1),
    px.CappedL1(0.01, 1),
    px.Quantize(0.1, [-1, 0, 1]),
    px.Quantize(math.inf, [-1, 0, 1]),
    px.Sparsity(0.5),
    px.NM(2, 4),
    px.Group(px.L1(0.01), dim=1),
    px.Group(px.Sparsity(0.5), dim=1),
    pytest.param(Ridge(), id="Ridge"),
]
SCALES = {"tiny": [1e-9] * 4, "huge": [1e9] * 4, "mixed": [1e-4, 1, 1e2, 1e5]}


def linear(kind, prox, scales=(1, 1, 1, 1), n=120, **options):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(n, 4, generator=generator) + 0.5
    y = (x[:, :3] + torch.randn(n, 3, generator=generator)).argmax(dim=1)
    model, data = nn.Linear(4, 3, bias=False), TensorDataset(x * torch.tensor(scales), y)
    nn.init.zeros_(model.weight)
    sampler = px.UniformSampler(n, 10, seed=options.pop("seed", 0))
    job = Job(kind, model, data, prox, sampler, "auto", **options)
    job.anchors = (
        px.FullSampler(n, n) if kind == "sarah" else px.UniformSampler(n, 60, steps=1, seed=1)
    )
    job.anchor_loader = px.weighted_loader(data, job.anchors)
    return job


@torch.no_grad()
def objective(job, prox=None):
    x, y = job.data.tensors
    loss = F.cross_entropy(job.model(x.to(next(job.model.parameters()).dtype)), y)
    return float(loss if prox is None else loss + prox.value(job.model.weight))


@pytest.mark.parametrize("scales", [(1, 1, 1, 1), (1e-1, 1, 1e2, 1e4)], ids=str)
def test_it_reaches_the_optimum_of_another_solver(scales):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(200, 4)) + 0.5
    y = np.where(a[:, 0] - a[:, 2] + rng.normal(size=200) > 0, 1.0, -1.0)
    a, lam = a * scales, 0.02
    solver = {"solver": "liblinear", "tol": 1e-12, "fit_intercept": False, "max_iter": 10_000}
    exact = LogisticRegression(C=1 / (200 * lam), l1_ratio=1, **solver).fit(a, y).coef_[0]
    x, data = torch.zeros(4, requires_grad=True), TensorDataset(torch.tensor(a), torch.tensor(y))
    optimizer = px.ProxSARAH_AS([x], "auto", px.L1(lam))

    def backward(batch):
        (inputs, labels), draw = batch
        (loss := draw.mean(F.softplus(-labels * (inputs @ x)))).backward()
        return loss

    loader = px.weighted_loader(data, px.ReshuffleSampler(np.ones(200), 10))
    for _ in range(30):
        optimizer.anchor(backward, px.weighted_loader(data, px.FullSampler(200, 200)))
        for batch in loader:
            optimizer.step(lambda: backward(batch))  # noqa: B023
    np.testing.assert_allclose(x.detach() * torch.tensor(scales), exact * scales, atol=1e-5)


@pytest.mark.parametrize("kind", ["sarah", pytest.param("spider", marks=pytest.mark.slow)])
@pytest.mark.parametrize("prox", PENALTIES, ids=repr)
@pytest.mark.parametrize("scales", SCALES)
def test_no_run_ends_above_its_start(kind, prox, scales):
    job = linear(kind, prox, SCALES[scales])
    start, anchors = objective(job, prox), []
    for _ in range(4):
        job.anchor()
        anchors.append(objective(job, prox))
        for batch in job.loader:
            job.step(batch)
    assert objective(job, prox) <= start
    if kind == "sarah":
        assert all(b <= a + 1e-12 for a, b in itertools.pairwise(anchors))


@pytest.mark.parametrize("prox", [px.L0(0.01), px.Sparsity(0.5), px.NM(2, 4)], ids=repr)
def test_a_common_scale_of_the_features_changes_nothing(prox):
    plain, scaled = (linear("sarah", prox, [scale] * 4).train(3) for scale in (1.0, 2.0**30))
    assert objective(plain, prox) < 0.95 * math.log(3)
    torch.testing.assert_close(scaled.model.weight * 2**30, plain.model.weight)


@pytest.mark.parametrize("prox", PENALTIES, ids=repr)
def test_the_prox_in_a_metric_beats_every_nearby_candidate(prox):
    x, scales = torch.randn(3, 4), 10 ** (2 * torch.rand(3, 4))
    if dims := prox._dims_of_one_step(x):
        scales = scales.mean(dims, keepdim=True).expand(3, 4)
    found = x.clone()
    prox._apply_in_metric_(Operand([found]), 0.5, [scales], 1.0)

    def cost(y):
        return ((y - x).square() / scales).sum() + prox.value(y)

    masks = torch.rand(300, 3, 4) < 0.5
    columns = torch.tensor(list(itertools.product([0.0, 1], repeat=4)))[:, None]
    candidates = [*(x * masks), *(x * columns), *(found * masks), prox.prox(x, 0.5), x.round()]
    candidates += list(found + 0.01 * torch.randn(100, 3, 4))
    assert cost(found) <= min(map(cost, candidates)) + 1e-12 < math.inf


@recursive_kinds
@pytest.mark.parametrize("steps", [0, 5])
def test_it_resumes_bit_for_bit(kind, steps, tmp_path):
    job, resumed = linear(kind, px.MCP(0.05)).train(3), linear(kind, px.MCP(0.05))
    job.anchor()
    batches = list(job.loader)
    for batch in batches[:steps]:
        job.step(batch)
    parts = ("model", "optimizer", "sampler", "anchors")
    torch.save({name: getattr(job, name).state_dict() for name in parts}, tmp_path / "run")
    for name, state in torch.load(tmp_path / "run").items():
        getattr(resumed, name).load_state_dict(state)
    for each in (job, resumed):
        for batch in batches[steps:]:
            each.step(batch)
    assert same(job.train(2).snapshot(), resumed.train(2).snapshot())


def test_it_takes_no_more_gradients_than_a_numeric_step():
    counts = []
    for lr in ("auto", 0.1):
        job, calls = Job("sarah", lr=lr), []
        job.model.register_forward_hook(lambda *_, calls=calls: calls.append(1) and None)
        job.train(2)
        counts.append(len(calls))
    assert counts[0] <= counts[1]


def quadratic(**options):
    x, bump = torch.ones(3, requires_grad=True), [0.0]
    optimizer = px.ProxSARAH_AS([x], "auto", **options)
    return x, optimizer, bump, lambda: (x - 2).square().sum() + bump[0] * (x - 1).sum()


def test_an_anchor_that_is_worse_is_undone_with_a_shorter_step():
    x, optimizer, bump, loss = quadratic()
    descend(optimizer, loss, 6)
    before, bump[0] = optimizer.step_sizes(x), 1e3
    assert (x > 1).all()
    descend(optimizer, loss, 0)
    assert x.tolist() == [1, 1, 1]
    torch.testing.assert_close(optimizer.step_sizes(x), before / 3)


def test_a_loss_that_turns_nan_is_undone_at_once():
    x, optimizer, bump, loss = quadratic()
    descend(optimizer, loss, 6)
    bump[0] = math.nan
    optimizer.step(lambda: (value := loss()).backward() or value)
    assert x.tolist() == [1, 1, 1]
    bump[0] = 0.0
    descend(optimizer, loss, 200)
    assert x.tolist() == pytest.approx([2] * 3, abs=1e-3)


def test_an_anchor_that_was_lucky_does_not_hold_the_run_for_ever():
    x, optimizer, _, loss = quadratic()
    descend(optimizer, lambda: loss() - 100, 0)
    for _ in range(10):
        descend(optimizer, loss, 40)
    assert x.tolist() == pytest.approx([2] * 3, abs=1e-3)


@pytest.mark.parametrize("at_anchor", [False, True])
def test_weights_that_the_user_wrote_are_not_undone(at_anchor):
    x, optimizer, _, loss = quadratic()
    descend(optimizer, loss, 6)
    x.data.fill_(-50)
    if at_anchor:
        descend(optimizer, loss, 0)
    optimizer.step(lambda: (value := loss()).backward() or value)
    assert (x < -10).all()


def test_weight_decay_counts_in_the_objective():
    x, optimizer, _, loss = quadratic(weight_decay=6.0)
    for _ in range(6):
        descend(optimizer, loss, 30)
    assert x.tolist() == pytest.approx([0.5] * 3, abs=1e-6)


def test_a_ramp_reaches_its_target_though_the_loss_rises():
    job = linear("sarah", px.Sparsity(0.75))
    job.optimizer.param_groups[0]["prox"] = None
    job.train(3).optimizer.param_groups[0]["prox"] = px.Sparsity(0.75)
    ramp = px.Ramp(job.optimizer, 30)
    job.optimizer.register_step_post_hook(lambda *_: ramp.step())
    assert job.train(5).model.weight.count_nonzero() == 3


def test_a_scheduler_scales_the_steps():
    job = linear("sarah", px.L1(0.01)).train(1)
    before = job.optimizer.step_sizes(job.model.weight)
    torch.optim.lr_scheduler.LambdaLR(job.optimizer, lambda _: 0.5)
    assert torch.equal(job.optimizer.step_sizes(job.model.weight), before / 2)
    numeric = Job("sarah", lr=0.25)
    assert (numeric.optimizer.step_sizes(numeric.model[0].bias) == 0.25).all()


@recursive_kinds
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_network_with_dropout_and_a_layer_that_thaws_learns(kind, dtype):
    job = network(kind, nn.Dropout(0.1), nn.BatchNorm1d(8), dtype=dtype)
    job.model[0].requires_grad_(False)
    start = objective(job)
    job.train(2).model.requires_grad_(True)
    assert objective(job.train(4)) < 0.9 * start


def network(kind, *layers, dtype=torch.float32):
    plain = linear(kind, px.L1(0))
    model = nn.Sequential(nn.Linear(4, 8), *layers, nn.Tanh(), nn.Linear(8, 3)).to(dtype)
    job = Job(kind, model, plain.data, px.L1(1e-3), px.UniformSampler(120, 20), "auto")
    job.anchors, job.anchor_loader = plain.anchors, plain.anchor_loader
    return job


def test_the_kinks_of_a_wide_relu_network_do_not_stall_it():
    x = torch.randn(512, 100)
    data = TensorDataset(x, x[:, :10].argmax(dim=1))
    hidden = [layer for _ in range(2) for layer in (nn.Linear(100, 100), nn.ReLU())]
    model, sampler = (
        nn.Sequential(*hidden, nn.Linear(100, 10)),
        px.UniformSampler(512, 128, steps=40),
    )
    job = Job("sarah", model, data, px.L1(0), sampler, "auto")
    job.anchor_loader = px.weighted_loader(data, px.FullSampler(512, 512))
    assert job.train(7).anchor() < 0.5 * math.log(10)


def test_a_leap_off_a_cliff_is_undone_before_the_next_anchor(monkeypatch):
    monkeypatch.setattr("torch_proxas.optim._auto._tuner._RISK", 10)
    x, cliff = torch.zeros(1, requires_grad=True), [math.inf]
    optimizer = px.ProxSARAH_AS([x], "auto")

    def loss():
        return ((x - 9).square() + 1e3 * (x > cliff[0])).sum()

    for _ in range(2):
        descend(optimizer, loss, 8)
    anchor = cliff[0] = x.item()
    descend(optimizer, loss, 1)
    assert optimizer.state[x]["previous"].item() > anchor
    for _ in range(3):
        optimizer.step(lambda: (value := loss()).backward() or value)
    assert x.item() == anchor


def test_a_bias_whose_gradient_is_rounding_error_stays_put():
    job = network("sarah", nn.BatchNorm1d(8))
    start = job.model[0].bias.detach().clone()
    torch.testing.assert_close(job.train(25).model[0].bias, start, atol=1e-3, rtol=0)


def test_a_return_puts_the_running_statistics_back_also_after_a_resume():
    job, resumed = (network("sarah", nn.BatchNorm1d(8)) for _ in range(2))
    job.train(2).anchor()
    kept = job.model[1].running_var.clone()
    for batch in job.loader:
        job.step(batch)
    assert not torch.equal(job.model[1].running_var, kept)
    for owner, state in zip((resumed.model, resumed.optimizer), job.snapshot(), strict=True):
        owner.load_state_dict(state)
    resumed.optimizer.anchor(lambda batch: resumed.backward(batch) + 9, resumed.anchor_loader)
    assert torch.equal(resumed.model[1].running_var, kept)


@pytest.mark.parametrize("steps", [1, 2])
def test_short_inner_loops_converge(steps):
    x, optimizer, _, loss = quadratic()
    for _ in range(40):
        descend(optimizer, loss, steps)
    assert x.tolist() == pytest.approx([2] * 3, abs=1e-4)


def test_single_steps_between_sampled_anchors_get_a_warning():
    job = linear("spider", px.L1(0))
    job.loader = px.weighted_loader(job.data, px.UniformSampler(120, 10, steps=1))
    with pytest.warns(UserWarning, match="two or more steps"):
        job.train(6)


def test_a_copy_goes_on_alike():
    job = linear("sarah", px.L1(0.01)).train(2)
    twin = copy.deepcopy(job)
    assert_models_close(job.train(2).model, twin.train(2).model, 0)


def sparsified(layer):
    px.sparsify(layer, px.ProxSARAH_AS(layer.parameters(), "auto"), 0.5, steps=5, include="*")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: px.ProxSGD_AS([x], "auto"), "ProxSARAH_AS and ProxSPIDER_AS"),
        (lambda x: px.ProxSARAH_AS([x], "auto", momentum=0.9), "drop momentum"),
        (lambda x: px.ProxSARAH_AS([x], "auto", latent=True), "drop latent"),
        (lambda x: px.ProxSARAH_AS([x], "auto", lambda x, step: x), "defines value"),
        (lambda x: px.ProxSARAH_AS([{"params": [x]}, {"params": [], "lr": 1}], "auto"), "or none"),
        (lambda x: sparsified(nn.Linear(4, 4)), "would undo"),
        (
            lambda x: px.ProxSARAH_AS([x], "auto").anchor(lambda _: x.sum().backward(), [x]),
            "return",
        ),
        (lambda x: descend(px.ProxSARAH_AS([x], "auto"), lambda: x.sum() / 0), "anchor is inf"),
        (lambda x: px.ProxSARAH_AS([x], "auto").step_sizes(x + 1), "one of this optimizer's"),
    ],
)
def test_misuse_names_the_fix(build, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        build(torch.ones(2, 2, requires_grad=True))


@pytest.mark.parametrize("classes", [1, 3])
@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo, torch.sparse_csr], ids=str)
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_curvature_scores_are_the_traces_of_the_examples_hessians(classes, layout):
    inputs, weights = torch.randn(5, 4).relu(), torch.randn(classes, 5)
    padded, steps = F.pad(inputs, (0, 1), value=1), torch.rand(classes, 5)

    def loss(weights, row):
        logits = weights @ row
        return F.softplus(logits)[0] if classes == 1 else logits.logsumexp(0)

    hessians = [torch.func.hessian(loss)(weights, row).view(5 * classes, -1) for row in padded]
    expected = torch.stack([hessian.diagonal() @ steps.flatten() for hessian in hessians])
    given = inputs if layout == torch.strided else inputs.to_sparse(layout=layout)
    found = px.curvature_scores(given, padded @ weights.T, steps[:, :4], steps[:, 4])
    torch.testing.assert_close(found, expected)
