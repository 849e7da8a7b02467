import pytest
import torch

import torch_proxas as px
from tests import reference
from tests.support import PROX, Job, assert_models_close, every_kind, mlp, recursive_kinds, same


class Autocast(Job):
    def loss(self, batch):
        with torch.autocast(next(self.model.parameters()).device.type, torch.bfloat16):
            return super().loss(batch)


@every_kind
def test_autocast_inside_the_closure_or_around_the_loop(kind, device):
    torch.set_default_dtype(torch.float32)
    expected = reference.train(Autocast(kind, mlp().to(device)), PROX)
    assert_models_close(Autocast(kind, mlp().to(device)).train().model, expected, 1e-3)
    with torch.autocast(device, torch.bfloat16):
        around = Job(kind, mlp().to(device)).train().model
    assert_models_close(around, expected, 1e-3)


@every_kind
@pytest.mark.parametrize("latent", [False, True])
def test_bfloat16_weights_follow_float32(kind, latent, device):
    jobs = [
        Job(kind, mlp().to(device, dtype), latent=latent, momentum=0.5).train(1)
        for dtype in (torch.bfloat16, torch.float32)
    ]
    assert_models_close(jobs[0].model.float(), jobs[1].model, 0.01)
    for entries in jobs[0].owner.state_dict()["state"].values():
        assert all(x.dtype == torch.float32 for name, x in entries.items() if name != "previous")


def test_latent_weights_keep_steps_that_bfloat16_would_lose():
    x = torch.ones(1, dtype=torch.bfloat16, requires_grad=True)
    optimizer = px.ProxSGD_AS([x], 1e-3, px.L1(0.25), latent=True)
    for _ in range(400):
        optimizer.step(lambda: x.sum().backward())
    assert x.item() == 0.5


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_grad_scaler_equals_no_scaler(kind, device):
    job, scaler = Job(kind, mlp().to(device)), torch.amp.GradScaler(device)
    for batch in job.loader:
        for factor in (torch.inf, 1):
            job.optimizer.zero_grad()
            scaler.scale(factor * job.loss(batch)).backward()
            scaler.step(job.optimizer)
            scaler.update()
    assert_models_close(job.model, Job(kind, mlp().to(device)).train(1).model)


def test_an_overflow_in_fused_adam_skips_the_prox_too():
    x = torch.ones(2, requires_grad=True)
    optimizer, scaler = torch.optim.Adam([x], 0.1, fused=True), torch.amp.GradScaler("cpu")
    px.attach_prox(optimizer, px.L1(1))
    scaler.scale(torch.inf * x.sum()).backward()
    scaler.step(optimizer)
    assert x.tolist() == [1, 1]


@every_kind
def test_a_closure_through_grad_scaler_is_refused(kind):
    job, scaler = Job(kind).train(1), torch.amp.GradScaler("cpu")
    batch, before = next(iter(job.loader)), job.snapshot()

    def closure():
        scaler.scale(job.loss(batch)).backward()

    closure()
    with pytest.raises(RuntimeError, match="bf16"):
        scaler.step(job.optimizer, closure)
    assert same(job.snapshot(), before)
    job.step(batch)
    assert not same(job.snapshot(), before)


@recursive_kinds
def test_grad_scaler_without_a_closure_is_refused(kind):
    job, scaler = Job(kind).train(1), torch.amp.GradScaler("cpu")
    scaler.scale(job.loss(next(iter(job.loader)))).backward()
    with pytest.raises(RuntimeError, match=r"bf16.*ProxSGD_AS.*attach_prox"):
        scaler.step(job.optimizer)
