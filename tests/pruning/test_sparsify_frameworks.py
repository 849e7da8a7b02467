"""Frameworks run and resume `sparsify` with nothing added to them."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from transformers import Trainer, TrainingArguments

import torch_proxas as px
from tests.loops.lightning_job import QUIET
from tests.pruning.zoo import ZOO, loss_of
from tests.support import same

STEPS = 6
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Seeded(nn.Module):
    """Makes up each batch from its number, as Lightning does not store the random generator."""

    def __init__(self, name):
        super().__init__()
        torch.manual_seed(0)
        self.net, self.kind = ZOO[name][0](), ZOO[name][1]

    def forward(self, number):
        torch.manual_seed(int(number))
        return {"loss": loss_of(self.net, self.kind)}

    def optimizer(self):
        optimizer = torch.optim.AdamW(self.parameters(), 1e-2)
        self.pruned = px.sparsify(self, optimizer, px.NM(2, 4), steps=STEPS).pruned
        return optimizer

    def result(self):
        weights = torch.cat([self.get_parameter(name).flatten() for name in self.pruned])
        assert 2 * weights.count_nonzero() == len(weights)
        return self.state_dict()


QUICK = ("ResNet", "ViT", "Llama", "Mixtral")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in ZOO]
)
def test_trainer(name, tmp_path):
    def run(resume=None):
        model = Seeded(name)
        # Trainer saves tied weights only in its own models, so each name gets a copy.
        model.register_state_dict_post_hook(
            lambda _, state, *__: state.update({key: x.clone() for key, x in state.items()})
        )
        options = {"max_steps": STEPS, "save_steps": 2, "per_device_train_batch_size": 1}
        settings = TrainingArguments(tmp_path, use_cpu=True, disable_tqdm=True, **options)
        data, optimizers = [{"number": i} for i in range(4)], (model.optimizer(), None)
        Trainer(model, settings, train_dataset=data, optimizers=optimizers).train(resume)
        return model.result()

    assert same(run(), run(str(tmp_path / "checkpoint-2")))


class Module(lightning.LightningModule):
    def __init__(self, name):
        super().__init__()
        self.model = Seeded(name)

    def training_step(self, batch):
        return self.model(self.global_step)

    def configure_optimizers(self):
        return self.model.optimizer()


@pytest.mark.parametrize("name", ZOO)
def test_lightning(name, tmp_path):
    def run(resume=None):
        module, saver = Module(name), ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        trainer = lightning.Trainer(accelerator="cpu", max_steps=STEPS, callbacks=saver, **QUIET)
        trainer.fit(module, torch.utils.data.DataLoader(range(2)), ckpt_path=resume)
        return module.model.result()

    assert same(run(), run(tmp_path / "epoch=0.ckpt"))
