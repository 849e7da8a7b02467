"""Stop and resume: run it with --stop-at 45, then again without."""

import argparse
from pathlib import Path

import torch
import toy

import torch_proxas as px

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--stop-at", type=int)
parser.add_argument("--checkpoint", type=Path, default=Path("checkpoint.pt"))
args = parser.parse_args()

model = toy.new_model()
sampler = px.IndependentSampler(toy.scores, batch_size=50)
loader = px.weighted_loader(toy.dataset, sampler)
full = px.weighted_loader(toy.dataset, px.FullSampler(len(toy.dataset), batch_size=500))
optimizer = px.ProxSARAH_AS(px.param_groups(model, toy.prox), lr=0.2, latent=True)
ramp = px.Ramp(optimizer, steps=60)
parts = {"model": model, "optimizer": optimizer, "sampler": sampler, "ramp": ramp}

step = 0
if args.checkpoint.exists():
    saved = torch.load(args.checkpoint, weights_only=True)
    for name, part in parts.items():
        part.load_state_dict(saved[name])
    step = saved["step"]
    torch.set_rng_state(saved["rng"])

while step < 5 * len(loader):
    for batch in loader:
        if step % len(loader) == 0:
            optimizer.anchor(lambda batch: toy.loss(model, batch).backward(), full)
        optimizer.step(lambda batch=batch: toy.loss(model, batch).backward())
        ramp.step()
        step += 1
        if step == args.stop_at:
            state = {name: part.state_dict() for name, part in parts.items()}
            torch.save({**state, "step": step, "rng": torch.get_rng_state()}, args.checkpoint)
            print(f"saved at step {step}")
            raise SystemExit
toy.report(model)
