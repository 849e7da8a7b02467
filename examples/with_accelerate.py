"""SARAH under Accelerate: run it with python, or with accelerate launch."""

import toy
from accelerate import Accelerator

import torch_proxas as px

accelerator = Accelerator()
# Leave the loaders unprepared: our samplers shard the data themselves.
model = accelerator.prepare(toy.new_model())
loader = px.weighted_loader(toy.dataset, px.IndependentSampler(toy.scores, batch_size=50))
full = px.weighted_loader(toy.dataset, px.FullSampler(len(toy.dataset), batch_size=500))
optimizer = px.ProxSARAH_AS(px.param_groups(model, toy.prox), lr=0.2, latent=True, module=model)
# Step through the wrapper; anchor through the optimizer itself.
prepared = accelerator.prepare(optimizer)


def backward(batch: tuple) -> None:
    accelerator.backward(toy.loss(model, batch))


for _ in range(5):
    optimizer.anchor(backward, full)
    for batch in loader:
        prepared.step(lambda batch=batch: backward(batch))

if accelerator.is_main_process:
    toy.report(model)
accelerator.end_training()
