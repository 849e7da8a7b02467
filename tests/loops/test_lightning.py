import copy
import warnings

import lightning
import pytest
import schedulefree
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.tuner import Tuner
from torch import nn

import torch_proxas as px
from tests.loops.lightning_job import EPOCHS, QUIET, RAMP, Module, fit, job, plain_loop
from tests.support import Job, assert_models_close, every_kind, mlp, recursive_kinds, same, torchrun
from torch_proxas.lightning import ProxCallback

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore:::lightning")]


def scaled():
    return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=8))


@every_kind
def test_one_process_equals_the_plain_loop(kind):
    expected = plain_loop(kind, nn.BatchNorm1d(8), nn.Dropout(), anchor_every=2)
    assert_models_close(
        fit(job(kind, nn.BatchNorm1d(8), nn.Dropout()), anchor_every=2), expected, 0
    )


@pytest.mark.slow
def test_two_processes_equal_the_plain_loop(tmp_path):
    torchrun(2, "-m", "tests.loops.lightning_job", tmp_path / "models.pt")
    models = torch.load(tmp_path / "models.pt")
    assert len(models) == 4
    for kind, state in models.items():
        torch.testing.assert_close(state, plain_loop(kind).state_dict(), rtol=0, atol=1e-10)


@every_kind
@pytest.mark.parametrize("workers", [0, 2])
def test_resume_from_mid_epoch_last_batch_and_epoch_end(kind, workers, tmp_path):
    savers = [
        ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1),
        ModelCheckpoint(tmp_path, "{epoch}", every_n_epochs=1, save_top_k=-1),
    ]
    expected = plain_loop(kind)
    assert_models_close(fit(job(kind), workers, extra=savers), expected, 0)
    for name in ("step=2", "step=4", "step=6", "epoch=0"):
        path = tmp_path / f"{name}.ckpt"
        assert (
            torch.load(path, weights_only=True)["callbacks"]["ProxCallback"]["format_version"] == 2
        )
        assert_models_close(fit(job(kind), workers, resume=path), expected, 0)


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_accumulation_averages_the_micro_batches(kind):
    plain = Job(kind)
    batches = list(plain.loader)
    for pair in (batches[:2], batches[2:]):
        plain.optimizer.zero_grad()
        (sum(map(plain.loss, pair)) / 2).backward()
        plain.optimizer.step()
    assert_models_close(
        fit(Job(kind), ramp=None, max_epochs=1, accumulate_grad_batches=2), plain.model
    )


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_16_mixed_is_close_to_full_precision(kind):
    torch.set_default_dtype(torch.float32)
    trained = fit(Job(kind), ramp=None, max_epochs=1, plugins=scaled())
    assert_models_close(trained, Job(kind).train(1).model, 2e-3)


@recursive_kinds
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accumulate_grad_batches": 2}, "accumulate_grad_batches=1"),
        ({"gradient_clip_val": 1}, "max_grad_norm"),
        ({"plugins": scaled()}, "bf16"),
    ],
)
def test_the_callback_refuses_before_anything_changes(kind, options, message):
    run = job(kind)
    before = run.snapshot()
    with pytest.raises(ValueError, match=message):
        fit(run, **options)
    assert same(run.snapshot(), before)


@recursive_kinds
@pytest.mark.parametrize(
    ("options", "message"),
    [({"accumulate_grad_batches": 2}, "accumulate"), ({"plugins": scaled()}, "bf16")],
)
def test_the_optimizer_refuses_without_the_callback(kind, options, message):
    run = job(kind)
    run.anchor()
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=1, enable_checkpointing=False, **QUIET, **options
    )
    with pytest.raises(RuntimeError, match=message):
        trainer.fit(Module(run), run.loader)


def trainer(*callbacks, **options):
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    defaults = {**QUIET, "max_epochs": EPOCHS, "enable_checkpointing": saves}
    return lightning.Trainer(
        accelerator="cpu", callbacks=list(callbacks), **{**defaults, **options}
    )


class Data(lightning.LightningDataModule):
    """Its samplers exist only once Lightning asks for the loaders."""

    def __init__(self, kind, workers=0):
        super().__init__()
        self.kind, self.workers = kind, workers

    def train_dataloader(self):
        run = job(self.kind)
        return px.weighted_loader(run.data, run.sampler, num_workers=self.workers)

    def anchor_dataloader(self):
        return job(self.kind).anchor_loader


@every_kind
@pytest.mark.parametrize("workers", [0, 2])
def test_a_data_modules_samplers_are_found_and_resumed(kind, workers, tmp_path):
    def run(*extra, resume=None):
        module, data = Module(job(kind)), Data(kind, workers)
        callback = ProxCallback(anchor_loader=data.anchor_dataloader, ramp_steps=RAMP)
        trainer(callback, *extra).fit(module, data, ckpt_path=resume)
        return module.model

    expected = plain_loop(kind)
    assert_models_close(
        run(ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)), expected, 0
    )
    for step in (4, 6):
        assert_models_close(run(resume=tmp_path / f"step={step}.ckpt"), expected, 0)


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_hook_and_ramp_resume_without_the_callback(kind, tmp_path):
    fit(job(kind), extra=[ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)])
    run = job(kind)
    run.sampler.seek(4)
    trainer().fit(Module(run), run.loader, ckpt_path=tmp_path / "epoch=0.ckpt")
    assert_models_close(run.model, plain_loop(kind), 0)


class Rebuilding(Module):
    """Makes a new optimizer whenever it is asked, as most modules do."""

    lr = 0.1

    def configure_optimizers(self):
        return Job(
            self.run.kind, self.model, prox=px.Sparsity(0.5), latent=True, momentum=0.5
        ).optimizer


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_the_learning_rate_finder_leaves_no_trace(kind, tmp_path):
    run = job(kind)
    fitter = trainer(ProxCallback(run.sampler, ramp_steps=RAMP), default_root_dir=tmp_path)
    module = Rebuilding(run)
    Tuner(fitter).lr_find(module, run.loader, num_training=6, update_attr=False)
    fitter.fit(module, run.loader)
    assert_models_close(run.model, plain_loop(kind), 0)


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_a_callback_carries_nothing_into_its_next_run(kind, tmp_path):
    callback = ProxCallback(ramp_steps=RAMP)
    saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    trainer(callback, saver).fit(Module(job(kind)), Data(kind))
    trainer(callback).fit(Module(job(kind)), Data(kind), ckpt_path=tmp_path / "epoch=0.ckpt")
    trainer(callback).fit(module := Module(job(kind)), Data(kind))
    assert_models_close(module.model, plain_loop(kind), 0)


@every_kind
def test_training_step_may_skip_a_batch(kind):
    class Skipping(Module):
        def training_step(self, batch, batch_idx):
            skips = batch_idx == 3 and batch[1].indices.equal(run.sampler.draw(3).indices)
            return None if skips else super().training_step(batch)

    run, plain = job(kind), job(kind)
    callback = ProxCallback(anchor_loader=run.anchor_loader)
    trainer(callback, max_epochs=1).fit(Skipping(run), run.loader)
    plain.anchor()
    for batch in list(plain.loader)[:3]:
        plain.step(batch)
    assert_models_close(run.model, plain.model, 0)


def test_each_of_two_optimizers_is_ramped_by_its_own_steps():
    class Manual(Module):
        def training_step(self, batch):
            self.zero_grad()
            self.manual_backward(self.run.loss(batch))
            for optimizer in self.optimizers():
                optimizer.step()
            zeros.append([int((self.model[i].weight == 0).sum()) for i in (0, 2)])

        def configure_optimizers(self):
            adam = torch.optim.Adam([self.model[0].weight])
            px.attach_prox(adam, px.Sparsity(0.5))
            return adam, px.ProxSGD_AS([self.model[2].weight], 0.1, px.Sparsity(0.5))

    run, zeros = job("sgd"), []
    module = Manual(run)
    module.automatic_optimization = False
    trainer(ProxCallback(ramp_steps=2), max_epochs=1).fit(module, run.loader)
    assert zeros == [[0, 0], [14, 11], [16, 12], [16, 12]]


class Scored(Module):
    def on_train_epoch_end(self):
        self.log("score", float(abs(self.current_epoch - self.best_epoch)))


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_an_end_or_a_best_checkpoint_within_the_ramp_is_announced(kind, tmp_path):
    def said(best_epoch, *extra, resume=None, **options):
        run = job(kind)
        module, saver = Scored(run), ModelCheckpoint(tmp_path, "best", "score", save_last=True)
        module.best_epoch, saver._enable_version_counter = best_epoch, False
        with warnings.catch_warnings(record=True, action="always") as caught:
            fitter = trainer(ProxCallback(ramp_steps=RAMP), saver, *extra, **options)
            fitter.fit(module, run.loader, ckpt_path=resume)
        return [str(w.message).split()[1] for w in caught if "ramp" in str(w.message)]

    assert said(1) == []
    assert said(0, max_steps=RAMP) == ["ended", "best"]
    assert said(0, EarlyStopping("score", divergence_threshold=-1)) == ["ended", "best"]
    assert said(0, max_epochs=2) == ["best"]
    assert said(0, resume=tmp_path / "last.ckpt") == ["best"]


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_weight_averaging_keeps_its_average_and_is_told_to_project(kind):
    run, swa = job(kind, nn.BatchNorm1d(8)), StochasticWeightAveraging(0.3, 1, device=None)
    module = Averaged(run.model, kind)
    fitter = trainer(ProxCallback(), swa, max_epochs=5)
    with pytest.warns(UserWarning, match=r"px\.project"):
        fitter.fit(module, run.loader)
    average = copy.deepcopy(list(swa._average_model.parameters()))
    assert same(list(module.parameters()), average)
    px.project(module, module, fitter.optimizers[0])
    assert px.sparsity_report(module).sparsity == 0.5


class Averaged(lightning.LightningModule):
    def __init__(self, model, kind):
        super().__init__()
        self.model, self.kind = model, kind

    def training_step(self, batch):
        return batch[1].mean(self.model(batch[0][0]).square())

    def configure_optimizers(self):
        return Job(self.kind, self.model, prox=px.Sparsity(0.5), latent=True).optimizer


def test_schedule_free_switches_through_lightnings_wrapper():
    class Switching(Module):
        def on_train_start(self):
            self.optimizers().train()

        def on_train_end(self):
            self.optimizers().eval()

    run = Job("sgd", mlp())
    run.optimizer = schedulefree.AdamWScheduleFree(px.param_groups(run.model, px.Sparsity(0.5)))
    px.attach_prox(run.optimizer, None)
    trainer().fit(Switching(run), run.loader)
    assert not run.optimizer.param_groups[0]["train_mode"]
    assert px.sparsity_report(run.model).sparsity == 0.5
