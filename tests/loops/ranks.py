"""Jobs that give the same result on any number of ranks. As a script, it runs under torchrun."""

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
from torch.utils._python_dispatch import TorchDispatchMode

import torch_proxas as px
from tests.support import OURS, Job, end_rank, mlp

PROXES = {
    "mcp": px.MCP(0.1),
    "sparsity": px.Sparsity(0.6, softness=0.5),
    "group": px.Group(px.Sparsity(0.3), dim=1),
    "nm": px.NM(2, 4),
}
KINDS = [*OURS, "hook"]
# In torch 2.6, FSDP2 itself does not run on the CPU.
WRAPS = ["ddp", "fsdp"] if hasattr(torch.cpu.Stream, "record_event") else ["ddp"]


class Parallel(Job):
    def __init__(self, wrap, kind, prox):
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
    """Checks the results; gives the collectives on shards of rows, and if others needed any."""
    mesh, sent = init_device_mesh("cpu", (dist.get_world_size(),)), []
    generator = torch.Generator().manual_seed(0)
    # Few values make many ties, and a single row leaves ranks without any.
    shapes = [(5, 8), (1, 4), (1201, 40), (7, 4, 2)]
    wholes = [torch.randint(-3, 4, shape, generator=generator).double() for shape in shapes]
    proxes = [px.Sparsity(share) for share in (0.0003, 0.1, 0.14295, 0.5, 0.9999)]
    for prox in [*proxes, px.Sparsity(0.5, per_tensor=True, softness=0.5), px.NM(2, 4)]:
        for dim in (0, 1):
            shards = [distribute_tensor(x.clone(), mesh, [Shard(dim)]) for x in wholes]
            params, expected = ([nn.Parameter(x.clone()) for x in xs] for xs in (shards, wholes))
            with Traffic() as traffic:
                px.ProxSGD_AS(params, 0.1, prox).step()
            px.ProxSGD_AS(expected, 0.1, prox).step()
            assert all(map(torch.equal, [p.full_tensor() for p in params], expected)), (prox, dim)
            sent.append(traffic.operations)
    return sorted(set().union(*sent[::2])), all(sent[1::2])


class Traffic(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if "c10d" in op.namespace:
            self.operations.add(op.overloadpacket.__name__)
        return op(*args, **(kwargs or {}))


def main(folder):
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo")
    results = {"anchor": anchor_reductions(), "refusals": check_refusals()}
    results["shards"] = prox_on_shards()
    results.update({("zero", kind): zero_redundancy(kind) for kind in ("sgd", "hook")})
    for wrap in WRAPS:
        for kind in KINDS:
            results[wrap, kind, "resumed"] = save_or_resume(wrap, kind, folder)
            for prox in PROXES:
                job = Parallel(wrap, kind, prox).train()
                results[wrap, kind, prox] = job.result()
                results["empty"] = results.get("empty", 0) + job.empty_draws
    torch.save(results, folder / f"{dist.get_world_size()}-{dist.get_rank()}.pt")
    end_rank()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
