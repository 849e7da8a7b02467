"""A run with every stateful part. As a script, it finishes the runs saved in a folder."""

import sys
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

import torch_proxas as px
from tests.support import Job, mlp

EPOCHS, STEPS = 3, 4


class Run(Job):
    def __init__(self, kind, loader, workers, seed):
        scored = px.IndependentSampler if kind == "sarah" else px.ReshuffleSampler
        sampler = scored(torch.ones(24), 6, smoothing=0.5, seed=seed)
        model = mlp(nn.Dropout(), nn.BatchNorm1d(8))
        super().__init__(
            kind, model, prox=px.Sparsity(0.5), sampler=sampler, latent=True, momentum=0.9
        )
        self.style, self.done = loader, 0
        self.loader = px.weighted_loader(self.data, sampler, num_workers=workers)
        if loader in ("stock", "stateful"):
            build = DataLoader if loader == "stock" else StatefulDataLoader
            options = {"num_workers": workers, "generator": torch.Generator()}
            self.loader = build(px.WeightedDataset(self.data), batch_sampler=sampler, **options)
        self.parts = {
            "model": model,
            "optimizer": self.optimizer,
            "owner": self.owner,
            "ramp": px.Ramp(self.owner, 9),
            "chosen": px.RandomIterate(self.optimizer, seed=seed),
            "anchors": self.anchors,
            "data": self.loader if loader == "stateful" else sampler,
        }

    def finish(self, after_step=lambda: None):
        while self.done < EPOCHS * STEPS:
            for batch in self.loader:
                if self.done % STEPS == 0:
                    self.anchor()
                self.step(batch)
                (x, y), draw = batch
                self.sampler.update_scores(draw.indices, px.logit_scores(self.model(x), y))
                self.parts["ramp"].step()
                self.done += 1
                after_step()
            after_step()
        return {name: part.state_dict() for name, part in self.parts.items() if name != "data"}

    def state(self):
        state = {name: part.state_dict() for name, part in self.parts.items()}
        if self.style == "dcp":
            state["model"], state["optimizer"] = get_state_dict(self.model, self.optimizer)
        return {**state, "done": self.done, "generator": torch.get_rng_state()}

    def save(self, path):
        if self.style == "dcp":
            dcp.save(self.state(), checkpoint_id=path)
        else:
            torch.save(self.state(), path)

    def load(self, path):
        parts = dict(self.parts)
        if self.style == "dcp":
            state = self.state()
            dcp.load(state, checkpoint_id=path)
            set_state_dict(
                parts.pop("model"),
                parts.pop("optimizer"),
                model_state_dict=state["model"],
                optim_state_dict=state["optimizer"],
            )
        else:
            state = torch.load(path, weights_only=True)
        for name, part in parts.items():
            part.load_state_dict(state[name])
        self.done = state["done"]
        if self.style == "stock":
            self.sampler.seek(self.done)
        torch.set_rng_state(state["generator"])


if __name__ == "__main__":
    for path in Path(sys.argv[1]).glob("*.saved"):
        kind, loader, workers, _ = path.stem.split("-")
        run = Run(kind, loader, int(workers), seed=99)
        run.load(path)
        torch.save(run.finish(), path.with_suffix(".final"))
