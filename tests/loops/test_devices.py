"""Meta and fake CUDA tensors hold no values, so reading one back to the host raises."""

import math

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_proxas as px
from tests.support import OURS, Job, every_kind, mlp, recursive_kinds

ELEMENTWISE = [
    px.L0(0.1),
    px.L1(0.1),
    px.LHalf(0.1),
    px.Lp(0.1, 0.3),
    px.MCP(0.1),
    px.SCAD(0.1),
    px.LogSum(0.1, 1),
    px.CappedL1(0.1, 1),
    px.Quantize(math.inf, [0, 1]),
]
PENALTIES = [*ELEMENTWISE, px.Sparsity(0.5, softness=0.5), px.NM(2, 4), px.Group(px.Sparsity(0.5))]


def tensors_of(owner):
    return [x for entries in owner.state_dict()["state"].values() for x in entries.values()]


@every_kind
@pytest.mark.parametrize("prox", PENALTIES, ids=repr)
def test_the_whole_loop_runs_on_meta_with_cpu_draws(kind, prox):
    job = Job(kind, mlp().to("meta"), prox=prox, latent=True, momentum=0.9, pruned_grad_scale=0.5)
    px.RandomIterate(job.optimizer)
    state = tensors_of(job.train(1).owner)
    assert state and all(x.is_meta for x in state)


def fake_cuda_steps(kind, prox, lr=0.1, count=2, closure_effect=lambda: None):
    """Autograd needs a real device for backward, so the closure sets the gradients itself."""
    draw = px.UniformSampler(8, 4).draw(0)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        try:
            torch.empty(1, device="cuda").copy_(torch.empty(1, device="cuda"))
        except RuntimeError:
            pytest.skip("this torch needs a GPU driver to copy even a fake CUDA tensor")
        draw = px.Draw(*map(mode.from_tensor, draw))
        params = [torch.empty(4, 4, device="cuda", requires_grad=True) for _ in range(count)]
        lr = torch.full((), 0.1, device="cuda") if lr == "tensor" else lr

        def backward(batch=None):
            closure_effect()
            for p in params:
                p.grad = p.detach() * draw.mean(p.detach())

        if kind == "hook":
            optimizer = torch.optim.AdamW(params, 0.1, foreach=True)
            owner = px.attach_prox(optimizer, prox, latent=True)
        else:
            optimizer = owner = OURS[kind](params, lr, prox, momentum=0.9, max_grad_norm=1)
        if kind in ("sarah", "spider"):
            optimizer.anchor(backward, [(None, draw)])
        for _ in range(2):
            optimizer.step(backward)
        return tensors_of(owner)


@pytest.mark.parametrize("kind", OURS)
@pytest.mark.parametrize("prox", ELEMENTWISE, ids=repr)
@pytest.mark.parametrize("lr", [0.1, "tensor"])
def test_steps_on_fake_cuda(kind, prox, lr):
    state = fake_cuda_steps(kind, prox, lr)
    assert state and all(x.is_cuda for x in state)


def test_the_hook_on_fake_cuda():
    state = fake_cuda_steps("hook", px.MCP(0.1))
    assert state and all(x.is_cuda for x in state)


@recursive_kinds
def test_the_cuda_generator_is_replayed(kind, monkeypatch):
    # A counter stands in for the generator; test_models checks the real one where there is a GPU.
    generator, seen = [0], []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: generator[0])
    monkeypatch.setattr(
        torch.cuda, "set_rng_state", lambda state, device: generator.__setitem__(0, state)
    )

    def consume():
        seen.append(generator[0])
        generator[0] += 1

    fake_cuda_steps(kind, px.L1(0.1), closure_effect=consume)
    assert seen == [0, 1, 2, 2] and generator == [3]


@pytest.mark.parametrize("kind", OURS)
def test_kernel_count_does_not_grow_with_the_number_of_tensors(kind):
    class Kernels(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            self.count += op.namespace == "aten" and not op.is_view and "empty" not in str(op)
            return op(*args, **(kwargs or {}))

    def kernels(tensors):
        params = [torch.empty(4, 4, device="meta", requires_grad=True) for _ in range(tensors)]
        optimizer = OURS[kind](params, 0.1, px.MCP(0.1), momentum=0.9, weight_decay=0.1)

        def backward(batch=None):
            for p in params:
                p.grad = torch.empty_like(p)

        if kind != "sgd":
            optimizer.anchor(backward, [torch.ones(1)])
        optimizer.step(backward)
        with Kernels() as mode:
            optimizer.step(backward)
        return mode.count

    assert 0 < kernels(3) == kernels(30)


@every_kind
def test_state_follows_a_model_that_changes_after_construction(kind):
    job = Job(kind, latent=True, momentum=0.9)
    job.model.double()
    assert all(x.dtype == torch.float64 for x in tensors_of(job.train(1).owner))
