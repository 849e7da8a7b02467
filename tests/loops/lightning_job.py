"""The shared job under Lightning. As a script, it runs on two processes under torchrun."""

import sys

import lightning
import pytest
import torch

import torch_proxas as px
from tests.support import OURS, Job, end_rank, mlp
from torch_proxas.lightning import ProxCallback

RAMP, EPOCHS = 7, 3
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def job(kind, *layers):
    return Job(kind, mlp(*layers), prox=px.Sparsity(0.5), latent=True, momentum=0.5)


def plain_loop(kind, *layers, anchor_every=4):
    run = job(kind, *layers)
    ramp = px.Ramp(run.owner, RAMP)
    for _ in range(EPOCHS):
        for step, batch in enumerate(run.loader):
            if step % anchor_every == 0:
                run.anchor()
            run.step(batch)
            ramp.step()
    return run.model


class Module(lightning.LightningModule):
    def __init__(self, run):
        super().__init__()
        self.run, self.model = run, run.model

    def training_step(self, batch):
        loss = self.run.loss(batch)
        self.log("loss", loss, batch_size=1)
        return loss

    def configure_optimizers(self):
        return self.run.optimizer


def fit(run, workers=0, resume=None, extra=(), anchor_every=None, ramp=RAMP, **options):
    callback = ProxCallback(
        run.sampler, anchor_loader=run.anchor_loader, anchor_every=anchor_every, ramp_steps=ramp
    )
    defaults = {
        "max_epochs": EPOCHS,
        "enable_checkpointing": bool(extra),
        "use_distributed_sampler": False,
    }
    trainer = lightning.Trainer(
        accelerator="cpu", callbacks=[callback, *extra], **{**QUIET, **defaults, **options}
    )
    loader = px.weighted_loader(run.data, run.sampler, num_workers=workers)
    trainer.fit(Module(run), loader, ckpt_path=resume)
    return run.model


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    # Built before Lightning starts the process group, as in a user's script.
    jobs = {kind: job(kind) for kind in [*OURS, "hook"]}
    models = {kind: fit(run, devices=2, strategy="ddp").state_dict() for kind, run in jobs.items()}
    with pytest.raises(ValueError, match="use_distributed_sampler=False"):
        fit(job("sgd"), devices=2, strategy="ddp", use_distributed_sampler=True)
    if torch.distributed.get_rank() == 0:
        torch.save(models, sys.argv[1])
    end_rank()
