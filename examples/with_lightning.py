"""SARAH under Lightning. Needs the `lightning` extra."""

import lightning
import torch
import toy

import torch_proxas as px
from torch_proxas.lightning import ProxCallback


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.model = toy.new_model()

    def training_step(self, batch: tuple) -> torch.Tensor:
        return toy.loss(self.model, batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return px.ProxSARAH_AS(px.param_groups(self, toy.prox), lr=0.2, latent=True)


sampler = px.IndependentSampler(toy.scores, batch_size=50)
full = px.weighted_loader(toy.dataset, px.FullSampler(len(toy.dataset), batch_size=500))
callback = ProxCallback(sampler, anchor_loader=full, ramp_steps=60)
trainer = lightning.Trainer(max_epochs=5, callbacks=[callback], use_distributed_sampler=False)
classifier = Classifier()
trainer.fit(classifier, px.weighted_loader(toy.dataset, sampler))
toy.report(classifier)
