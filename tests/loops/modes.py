"""DDP's options, FSDP and ZeRO. As a script, it runs on two ranks under torchrun."""

import sys

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

import torch_proxas as px
from tests.loops.ranks import KINDS, WRAPS
from tests.support import OURS, Job, build, end_rank, mlp

DDP_OPTIONS = ["static_graph", "find_unused_parameters"]
TARGETS = {"share": 0.7, "2:4": px.NM(2, 4), "channels": px.Channels(0.5)}


class Branching(nn.Module):
    """One layer is never used. Another, unless the graph is static, only in anchors."""

    def __init__(self):
        super().__init__()
        self.body, self.never, self.sometimes = mlp(), nn.Linear(2, 2), nn.Linear(3, 3)
        self.takes_branch = True

    def forward(self, x):
        return self.sometimes(self.body(x)) if self.takes_branch else self.body(x)


def ddp_with(option, kind):
    model = inner = Branching()
    if dist.is_initialized():
        model = DistributedDataParallel(model, **{option: True})
    job = Job(kind, model, latent=True, momentum=0.5)
    for _ in range(2):
        inner.takes_branch = True
        job.anchor()
        inner.takes_branch = option == "static_graph"
        for batch in job.loader:
            job.step(batch)
    return inner.state_dict()


def uneven_anchor():
    """Rank 0 has the values 0 and 1, in two batches; rank 1 has 2 to 6."""
    model = DistributedDataParallel(nn.Linear(1, 1, bias=False), static_graph=True)
    optimizer = px.ProxSARAH_AS(model.parameters(), 1.0, module=model)
    batches = torch.arange(7.0)[:, None].split([1, 1, 2, 3])[2 * dist.get_rank() :][:2]
    optimizer.anchor(lambda x: model(x).mean().backward(), batches)
    return optimizer.state[model.module.weight]["estimate"].item()


def after_join(kind):
    model = DistributedDataParallel(mlp())
    groups = px.param_groups(model, px.Sparsity(0.5, softness=0.5))
    optimizer = build(kind, groups, 0.1, None, latent=True)

    def steps(count):
        for _ in range(count):
            optimizer.zero_grad()
            model(torch.ones(2, 4) + dist.get_rank()).square().mean().backward()
            optimizer.step()

    with model.join():
        steps(3 + 3 * dist.get_rank())
    steps(2)
    return model.state_dict()


def sharded(model):
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    return model


def rewound(kind, shard=lambda model: model):
    """The write lands on one rank's shard alone."""
    job = Job(kind, shard(mlp()), prox=px.Group(px.L1(0.3)), latent=True).train(1)
    weight = job.model[0].weight.detach()
    if not dist.is_initialized() or dist.get_rank() == 0:
        getattr(weight, "to_local", lambda: weight)()[:2].neg_()
    return [getattr(p, "full_tensor", p.clone)().detach() for p in job.train(1).model.parameters()]


def sparsified(target, wrap=lambda model: model):
    model, options = mlp(), {"steps": 8, "include": "*", "example_inputs": torch.ones(1, 4)}
    if target == "channels":
        # The trace needs the model whole, so its parameters are replaced later, as by Accelerate.
        optimizer = torch.optim.AdamW(model.parameters(), 0.05)
        px.sparsify(model, optimizer, TARGETS[target], **options)
        job = Job("sgd", wrap(model))
        optimizer.param_groups[0]["params"] = list(job.model.parameters())
    else:
        job = Job("sgd", wrap(model))
        optimizer = torch.optim.AdamW(job.model.parameters(), 0.05)
        px.sparsify(job.model, optimizer, TARGETS[target], **options)
    job.optimizer = optimizer
    return [getattr(p, "full_tensor", p.clone)().detach() for p in job.train().model.parameters()]


def frozen_gradient():
    model = mlp()
    model[0].weight.data[:, :2] = 0
    px.freeze_mask(model, torch.optim.SGD(sharded(model).parameters()))
    model(torch.ones(2, 4)).sum().backward()
    return model[0].weight.grad.full_tensor().ne(0).all(dim=0).tolist()


def flat_shards(kind, prox=px.L1(0.1), wrap=True, **options):  # noqa: B008
    model = nn.Linear(4, 4)
    nn.init.constant_(model.weight, 0.5), nn.init.constant_(model.bias, -0.5)
    if wrap:
        model = FullyShardedDataParallel(model, device_id=torch.device("cpu"), use_orig_params=True)
    optimizer = build(kind, model.parameters(), 0.1, prox, **options)
    if kind in ("sarah", "spider"):
        optimizer.anchor(lambda x: model(x).sum().backward(), [torch.ones(4)])
    for _ in range(2):
        optimizer.step(lambda: model(torch.arange(4.0)).sum().backward())
    return model.state_dict()


def zero_resumes(kind):
    def start():
        model = DistributedDataParallel(mlp())
        groups = px.param_groups(model, px.L1(0.1))
        options = {"lr": 0.1, "momentum": 0.5, **({"latent": True} if kind == "sgd" else {})}
        optimizer = ZeroRedundancyOptimizer(groups, OURS.get(kind, torch.optim.SGD), **options)
        if kind == "hook":
            px.attach_prox(optimizer, None, latent=True)
        return model, optimizer

    def train(model, optimizer, batches):
        for batch in batches:
            model.zero_grad()
            Job("sgd", model).backward(batch)
            optimizer.step()

    batches, old, new = list(Job("sgd").loader), start(), start()
    train(*old, batches[:2])
    for rank in range(2):
        old[1].consolidate_state_dict(to=rank)
        if rank == dist.get_rank():
            saved = old[1].state_dict()
    new[0].load_state_dict(old[0].state_dict())
    new[1].load_state_dict(saved)
    train(*new, batches[2:])
    return new[0].module.state_dict()


def check_refusals():
    with pytest.raises(ValueError, match="clip_grad_norm_"):
        ZeroRedundancyOptimizer(mlp().parameters(), px.ProxSGD_AS, lr=0.1, max_grad_norm=1)
    cases = [(kind, {"prox": px.Sparsity(0.5)}) for kind in KINDS]
    for kind, options in [*cases, ("sarah", {}), ("sgd", {"max_grad_norm": 1})]:
        with pytest.raises(ValueError, match="FSDP1"):
            flat_shards(kind, **options)
    return True


def main(path):
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo")
    results = {(option, kind): ddp_with(option, kind) for option in DDP_OPTIONS for kind in KINDS}
    results.update(anchor=uneven_anchor(), refusals=check_refusals())
    for kind in ("sgd", "hook"):
        results["join", kind], results["zero", kind] = after_join(kind), zero_resumes(kind)
        results["flat", kind] = flat_shards(kind, latent=True, momentum=0.5)
    results.update({("ddp", name): sparsified(name, DistributedDataParallel) for name in TARGETS})
    if "fsdp" in WRAPS:
        results.update({("fsdp", name): sparsified(name, sharded) for name in TARGETS})
        results.update({("rewound", kind): rewound(kind, sharded) for kind in KINDS})
        results["frozen"] = frozen_gradient()
    torch.save(results, f"{path}-{dist.get_rank()}")
    end_rank()


if __name__ == "__main__":
    main(sys.argv[1])
