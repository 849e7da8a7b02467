"""The shared job under Accelerate, as a script for torchrun."""

import sys

import pytest
import torch
from accelerate import Accelerator
from accelerate.optimizer import AcceleratedOptimizer

from tests.support import OURS, Job, end_rank, mlp, same

if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    accelerator, models = Accelerator(cpu=True), {}
    for kind in [*OURS, "hook"]:
        model = mlp()
        job = Job(kind, accelerator.prepare(model), latent=True)
        prepared = accelerator.prepare(job.optimizer)
        for _ in range(2):
            job.anchor()
            for batch in job.loader:
                prepared.zero_grad()
                prepared.step(lambda job=job, batch=batch: accelerator.backward(job.loss(batch)))
        models[kind] = model.state_dict()
    with pytest.raises(RuntimeError, match=r"out of accelerator\.prepare"):
        next(iter(accelerator.prepare(job.loader)))
    for kind in [*OURS, "hook"]:
        # What prepare() builds for fp16 on a GPU.
        job = Job(kind).train(1)
        batch, before = next(iter(job.loader)), job.snapshot()
        scaler = torch.amp.GradScaler("cpu")
        scaler.scale(job.loss(batch)).backward()
        with pytest.raises(RuntimeError, match="bf16"):
            AcceleratedOptimizer(job.optimizer, scaler=scaler).step(lambda: None)
        assert same(job.snapshot(), before)
    accelerator.gradient_accumulation_steps = 2
    for kind in [*OURS, "hook"]:
        job = Job(kind).train(1)
        batch, before = next(iter(job.loader)), job.snapshot()
        with pytest.raises(RuntimeError, match="gradient_accumulation_steps=1"):
            accelerator.prepare(job.optimizer).step(lambda job=job, b=batch: job.backward(b))
        assert same(job.snapshot()[0], before[0])
    if accelerator.is_main_process:
        torch.save(models, sys.argv[1])
    end_rank()
