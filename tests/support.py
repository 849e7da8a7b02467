"""The small training job that the battery of tests shares."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import torch_proxas as px
from torch_proxas.prox._operand import Operand
from torch_proxas.prox._select._radix import RadixSelect

ROOT = Path(__file__).parents[1]
OURS = {"sgd": px.ProxSGD_AS, "sarah": px.ProxSARAH_AS, "spider": px.ProxSPIDER_AS}
PROX = px.L1(0.02)
every_kind = pytest.mark.parametrize("kind", [*OURS, "hook"])
recursive_kinds = pytest.mark.parametrize("kind", ["sarah", "spider"])


def mlp(*middle):
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), *middle, nn.Linear(8, 3))


def dataset(n=24):
    generator = torch.Generator().manual_seed(2)
    return TensorDataset(torch.randn(n, 4, generator=generator), torch.arange(n) % 3)


def australian_lookalike():
    """LIBSVM text with the shape and label counts of australian."""
    rng, lines = np.random.default_rng(0), []
    for label in [1] * 307 + [-1] * 383:
        row = rng.normal(size=14) + label * (np.arange(14) < 3)
        lines.append(" ".join([str(label), *(f"{j}:{v:.3f}" for j, v in enumerate(row, 1))]))
    return "\n".join(lines).encode() + b"\n"


def build(kind, params, lr, prox, **options):
    """One of our optimizers, or torch's SGD with the hook."""
    if kind != "hook":
        return OURS[kind](params, lr, prox, **options)
    own = ("momentum", "weight_decay", "dampening", "nesterov")
    optimizer = torch.optim.SGD(params, lr, **{k: options.pop(k) for k in own if k in options})
    px.attach_prox(optimizer, prox, **options)
    return optimizer


def descend(optimizer, loss, steps=1, after=lambda: None):
    """Steps on a loss without data, for any kind."""

    def closure(_=None):
        (value := loss()).backward()
        return value.detach()

    if hasattr(optimizer, "anchor"):
        optimizer.anchor(closure, [torch.ones(1)])
    for _ in range(steps):
        optimizer.step(closure)
        after()


class Job:
    """A model, its loaders, and one of our optimizers or torch's SGD with the hook."""

    def __init__(self, kind, model=None, data=None, prox=PROX, sampler=None, lr=0.1, **options):
        self.kind, self.recursive = kind, kind in ("sarah", "spider")
        self.model = mlp() if model is None else model
        self.data = dataset() if data is None else data
        scores = torch.arange(1.0, len(self.data) + 1)
        self.sampler = sampler or px.IndependentSampler(scores, 6, seed=3)
        self.anchors = px.FullSampler(len(scores), 10)
        if kind == "spider":
            self.anchors = px.IndependentSampler(scores, 12, steps=1, seed=4)
        self.loader = px.weighted_loader(self.data, self.sampler)
        self.anchor_loader = px.weighted_loader(self.data, self.anchors)
        groups = px.param_groups(self.model, prox)
        if kind == "hook":
            plain = {
                key: options.pop(key) for key in ("momentum", "weight_decay") if key in options
            }
            self.optimizer = torch.optim.SGD(groups, lr, **plain)
            self.owner = px.attach_prox(self.optimizer, prox, **options)
        else:
            options.update({"module": self.model} if self.recursive else {})
            self.optimizer = self.owner = OURS[kind](groups, lr, **options)

    def loss(self, batch):
        (x, y), draw = batch
        weight = next(self.model.parameters())
        x = x.to(weight.device, weight.dtype if x.is_floating_point() else None)
        return draw.mean(F.cross_entropy(self.model(x), y.to(weight.device), reduction="none"))

    def backward(self, batch):
        loss = self.loss(batch)
        loss.backward()
        return loss

    def anchor(self):
        if self.recursive:
            return self.optimizer.anchor(self.backward, self.anchor_loader)
        return None

    def step(self, batch):
        self.optimizer.zero_grad()
        return self.optimizer.step(lambda: self.backward(batch))

    def train(self, epochs=2):
        for _ in range(epochs):
            self.anchor()
            for batch in self.loader:
                self.step(batch)
        return self

    def snapshot(self):
        return copy.deepcopy([self.model.state_dict(), self.owner.state_dict()])


def zero_by_radix_(tensors, counts):
    """The selection of devices, with one count or one for each tensor. Gives the thresholds."""
    operand, thresholds = Operand(tensors), set()
    select = RadixSelect(operand, torch.tensor(counts), len(counts) > 1, None)
    for pack, values, threshold in select.zeroed():
        operand.write_(pack, values)
        thresholds.update(threshold.flatten().tolist())
    return thresholds


def same(a, b):
    """Bit-for-bit equality of nested containers."""
    if isinstance(a, torch.Tensor):
        return a.dtype == b.dtype and torch.equal(a, b)
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return a == b


def assert_models_close(a, b, tolerance=None):
    if tolerance is None:
        tolerance = 1e-10 if next(a.parameters()).dtype == torch.float64 else 1e-4
    pairs = [list(model.state_dict().values()) for model in (a, b)]
    torch.testing.assert_close(*pairs, rtol=0, atol=tolerance)


def python(*arguments, cwd=ROOT, status=0):
    """Run a new interpreter on this checkout."""
    settings = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback()}
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command,
        cwd=cwd,
        env={**os.environ, **settings},
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result


def loopback():
    return "lo0" if sys.platform == "darwin" else "lo"


def torchrun(ranks, *arguments, cwd=ROOT):
    launch = [f"--nproc-per-node={ranks}", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    return python(
        "-m", "torch.distributed.run", *launch, "--local-addr=127.0.0.1", *arguments, cwd=cwd
    )


def end_rank():
    """Exit without Python's shutdown. Models, meshes and frameworks keep the process group and
    its threads alive, and one that frees a tensor during that shutdown aborts the process."""
    torch.distributed.barrier()
    sys.stdout.flush()
    os._exit(0)
