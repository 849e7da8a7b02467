import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from torch import nn

from tests.loops.lightning_job import QUIET, Module, fit, job, plain_loop
from tests.support import Job, assert_models_close, every_kind, recursive_kinds, same, torchrun

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore:::lightning")]


def scaled():
    return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=8))


@every_kind
def test_one_process_equals_the_plain_loop(kind):
    expected = plain_loop(kind, nn.BatchNorm1d(8), nn.Dropout(), anchor_every=2)
    assert_models_close(
        fit(job(kind, nn.BatchNorm1d(8), nn.Dropout()), anchor_every=2), expected, 0
    )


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
            torch.load(path, weights_only=True)["callbacks"]["ProxCallback"]["format_version"] == 1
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
