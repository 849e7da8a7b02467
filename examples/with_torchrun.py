"""Data-parallel SARAH: torchrun --standalone --nproc-per-node 2 examples/with_torchrun.py"""

import gc

import torch.distributed as dist

# Imported later, as DDP would, this module keeps hold of the process group for good.
import torch.distributed.nn  # noqa: F401
import toy
from torch.nn.parallel import DistributedDataParallel

import torch_proxas as px


def train() -> None:
    model = DistributedDataParallel(toy.new_model())
    # The samplers find their rank themselves, and batch_size is the total over all ranks.
    loader = px.weighted_loader(toy.dataset, px.IndependentSampler(toy.scores, batch_size=50))
    full = px.weighted_loader(toy.dataset, px.FullSampler(len(toy.dataset), batch_size=500))
    groups = px.param_groups(model, toy.prox)
    optimizer = px.ProxSARAH_AS(groups, lr=0.2, latent=True, module=model)

    for _ in range(5):
        optimizer.anchor(lambda batch: toy.loss(model, batch).backward(), full)
        for batch in loader:
            optimizer.step(lambda batch=batch: toy.loss(model, batch).backward())

    if dist.get_rank() == 0:
        toy.report(model)


dist.init_process_group("gloo")
train()
dist.barrier()
# The group's threads stop only once nothing holds it, and the DDP model does. One that still
# runs while Python exits can abort the process.
gc.collect()
dist.destroy_process_group()
