"""Jobs that give the same result on any number of ranks. As a script, it runs under torchrun."""

import itertools
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Shard, distribute_tensor

import torch_proxas as px
from examples.benchmarks.meter import Meter
from tests.support import OURS, Job, descend, end_rank, mlp

PROXES = {
    "mcp": px.MCP(0.1),
    "sparsity": px.Sparsity(0.6, softness=0.5),
    "group": px.Group(px.Sparsity(0.3), dim=1),
    "nm": px.NM(2, 4),
    "group lasso": px.Group(px.L1(0.01)),
}
TARGETS = [0.95, px.Sparsity(0.7, per_tensor=True), px.NM(2, 4)]
KINDS = [*OURS, "hook"]
# In torch 2.6, FSDP2 itself does not run on the CPU.
WRAPS = ["ddp", "fsdp"] if hasattr(torch.cpu.Stream, "record_event") else ["ddp"]


class Parallel(Job):
    def __init__(self, wrap, kind, prox, lr=None):
        model = mlp()
        # Each rank draws another default seed.
        torch.manual_seed(dist.get_rank() if wrap else 0)
        if wrap == "ddp":
            model = nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=True)
        elif wrap == "fsdp":
            mesh = init_device_mesh("cpu", (dist.get_world_size(),))
            fully_shard(model[0], mesh=mesh)
            fully_shard(model, mesh=mesh)
        scored = px.ReshuffleSampler if prox == "nm" else px.IndependentSampler
        sampler = scored(torch.arange(1.0, 25), 2, steps=4, uniform_mix=0.2)
        options = {"latent": prox != "mcp", "momentum": 0.5, "pruned_grad_scale": 0.5}
        options.update({"max_grad_norm": 0.5} if kind != "hook" else {})
        options = options if lr != "auto" else {"lr": lr, "weight_decay": 0.01}
        super().__init__(kind, model, prox=PROXES[prox], sampler=sampler, **options)
        self.chosen, self.empty_draws = px.RandomIterate(self.optimizer), 0

    def step(self, batch):
        super().step(batch)
        (x, y), draw = batch
        drawn = draw.weights > 0
        self.empty_draws += not drawn.any()
        with torch.no_grad():
            # This also leaves FSDP's root gathered, which must not hide the next swap.
            scores = px.logit_scores(self.model(x), y)
        self.sampler.update_scores(draw.indices[drawn], scores[drawn])
        if not self.recursive:
            self.reshard()

    def reshard(self):
        getattr(self.model, "reshard", lambda: None)()

    def result(self):
        self.reshard()
        weights = [self.weights()]
        self.chosen.restore()
        return [*weights, self.weights(), self.sampler.probabilities]

    def weights(self):
        return [getattr(p, "full_tensor", p.clone)().detach() for p in self.model.parameters()]

    def parts(self):
        parts = {"sampler": self.sampler, "anchors": self.anchors, "chosen": self.chosen}
        return {**parts, "hook": self.owner} if self.kind == "hook" else parts

    def state(self):
        self.reshard()
        model, optimizer = get_state_dict(self.model, self.optimizer)
        return {
            "model": model,
            "optimizer": optimizer,
            **{k: v.state_dict() for k, v in self.parts().items()},
        }

    def load(self, path):
        state = self.state()
        dcp.load(state, checkpoint_id=path)
        set_state_dict(
            self.model,
            self.optimizer,
            model_state_dict=state["model"],
            optim_state_dict=state["optimizer"],
        )
        for name, part in self.parts().items():
            part.load_state_dict(state[name])


def save_or_resume(wrap, kind, folder):
    """Two ranks stop in mid-epoch; three finish that epoch and one more."""
    job, path = Parallel(wrap, kind, "sparsity"), folder / f"{wrap}-{kind}"
    if dist.get_world_size() == 2:
        job.anchor()
        for _, batch in zip(range(2), job.loader, strict=False):
            job.step(batch)
        return dcp.save(job.state(), checkpoint_id=path) and None
    job.load(path)
    for batch in job.loader:
        job.step(batch)
    return job.train(1).result()


def anchor_reductions():
    job = Parallel("ddp", "sarah", "mcp")
    job.model.register_comm_hook(None, allreduce_hook)
    with patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
        loss = job.anchor()
    return spy.call_count, loss


def check_refusals():
    for kind in ("sarah", "spider"):
        with pytest.raises(TypeError, match="ZeroRedundancyOptimizer"):
            ZeroRedundancyOptimizer(mlp().parameters(), OURS[kind], lr=0.1)
    with pytest.raises(ValueError, match="per_tensor"):
        ZeroRedundancyOptimizer(mlp().parameters(), px.ProxSGD_AS, lr=0.1, prox=px.Sparsity(0.5))
    with pytest.raises(ValueError, match="pass module=model"):
        x = torch.ones(1, requires_grad=True)
        descend(px.ProxSARAH_AS([x], "auto"), x.sum)
    with pytest.raises(ValueError, match="different data sizes or scores"):
        px.IndependentSampler([1, 2 + dist.get_rank()], 1)
    with pytest.raises(ValueError, match="finite"):
        px.IndependentSampler([1, 2], 1).update_scores([0], [1 - 2 * dist.get_rank()])
    return True


def zero_redundancy(kind):
    job = Job("sgd", nn.parallel.DistributedDataParallel(mlp()))
    groups = px.param_groups(job.model, px.L1(0.02))
    inner = px.ProxSGD_AS if kind == "sgd" else torch.optim.SGD
    job.optimizer = ZeroRedundancyOptimizer(groups, inner, lr=0.1)
    if kind == "hook":
        px.attach_prox(job.optimizer, None)
    for batch in job.loader:
        job.model.zero_grad()
        job.backward(batch)
        job.optimizer.step()
    return [p.detach() for p in job.model.parameters()]


def prox_on_shards():
    """Checks the results; gives the collectives on shards of rows, and if columns needed any."""
    mesh, sent = init_device_mesh("cpu", (dist.get_world_size(),)), []
    generator = torch.Generator().manual_seed(0)
    # Few values make many ties, and a single row leaves ranks without any.
    shapes = [(5, 8), (1, 4), (1201, 60), (7, 4, 2), (24, 24)]
    wholes = [torch.randint(-3, 4, shape, generator=generator).double() for shape in shapes]
    proxes = [px.Sparsity(share) for share in (0.0003, 0.1, 0.14295, 0.5, 0.9999)]
    proxes += [px.Sparsity(0.5, per_tensor=True, softness=0.5), px.NM(2, 4)]
    for prox in [*proxes, px.Group(px.Sparsity(0.5)), px.Group(px.L1(9), dim=-1)]:
        for dim in (0, 1):
            shards = [distribute_tensor(x.clone(), mesh, [Shard(dim)]) for x in wholes]
            params, expected = ([nn.Parameter(x.clone()) for x in xs] for xs in (shards, wholes))
            if isinstance(prox, px.Group):
                # Norms that are equal only up to rounding may rank either way.
                for p, q in zip(params, expected, strict=True):
                    q.grad = torch.rand(q.shape, generator=generator)
                    p.grad = distribute_tensor(q.grad, mesh, [Shard(dim)])
            optimizers = [px.ProxSGD_AS(xs, 0.1, prox, latent=True) for xs in (params, expected)]
            with Meter() as meter:
                optimizers[0].step()
            optimizers[1].step()
            found = [p.full_tensor() for p in params], optimizers[0].state[params[2]]["signature"]
            torch.testing.assert_close(
                found, (expected, optimizers[1].state[expected[2]]["signature"]), rtol=1e-12, atol=0
            )
            sent.append(meter.collectives)
    return sorted(set().union(*sent[::2])), all(sent[1::2])


def sparsify_on_shards(target, dim):
    """The weights after a run, and its collectives. A `dim` of None leaves them whole."""
    torch.manual_seed(0)
    shapes = [(8, 5), (4, 1), (40, 90), (8, 5)]
    model = nn.ModuleList([*(nn.Linear(*shape) for shape in shapes), nn.Conv1d(4, 7, 2)])
    slopes = [torch.randn_like(layer.weight) for layer in model]
    if dim is not None:
        mesh = init_device_mesh("cpu", (dist.get_world_size(),))
        slopes = [distribute_tensor(x, mesh, [Shard(dim)]) for x in slopes]
        for layer in model:
            layer.weight = nn.Parameter(distribute_tensor(layer.weight.data, mesh, [Shard(dim)]))
    weights = [layer.weight for layer in model]
    optimizer = torch.optim.Adam(weights, 0.01)
    px.sparsify(model, optimizer, target, steps=8, include="*")
    with Meter() as meter:
        for step in range(8):
            # One layer is never used, and one is frozen in mid-run.
            weights[0].requires_grad_(step < 3)
            for p, slope in zip(weights[:3] + weights[4:], slopes[:3] + slopes[4:], strict=True):
                p.grad = slope + p.detach() if p.requires_grad else None
            optimizer.step()
    return [getattr(p, "full_tensor", p.clone)().detach() for p in weights], meter.collectives


def scores_on_devices():
    """Ranks give different numbers of scores, and at last one gives an empty list."""
    rank, sampler = dist.get_rank(), px.IndependentSampler([1] * 6, 2, smoothing=0.5)
    with patch("torch_proxas.sampling._device_scores.on_host", lambda x: False):
        sampler.update_scores(torch.arange(rank * 2), torch.full((rank * 2,), 3.0 * rank))
        sampler.update_scores(*((torch.tensor([5]), torch.tensor([9.0])) if rank else ([], [])))
    return sampler.state_dict()["scores"].tolist()


def main(folder):
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo")
    results = {"anchor": anchor_reductions(), "refusals": check_refusals()}
    results.update(shards=prox_on_shards(), scores=scores_on_devices())
    for target, dim in itertools.product(TARGETS, (0, 1)):
        results[repr(target), dim] = sparsify_on_shards(target, dim)
    results.update({("zero", kind): zero_redundancy(kind) for kind in ("sgd", "hook")})
    for wrap in WRAPS:
        for kind in KINDS:
            results[wrap, kind, "resumed"] = save_or_resume(wrap, kind, folder)
            for prox in PROXES:
                job = Parallel(wrap, kind, prox).train()
                results[wrap, kind, prox] = job.result()
                if kind == "sarah" or (kind, prox) == ("spider", "mcp"):
                    results[wrap, kind, prox, "auto"] = (
                        Parallel(wrap, kind, prox, "auto").train(3).result()
                    )
                results["empty"] = results.get("empty", 0) + job.empty_draws
    torch.save(results, folder / f"{dist.get_world_size()}-{dist.get_rank()}.pt")
    end_rank()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
