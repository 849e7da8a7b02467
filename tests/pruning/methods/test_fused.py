"""`sparsify(..., fused=True)`."""

import copy

import pytest
import torch
from torch import nn

import torch_proxas as px
from tests.pruning.test_mappings import chain, start, train
from tests.support import python

slow = pytest.mark.slow


def run(target, fused, dtype=torch.float32):
    """Gradients are fixed, so that rounding cannot grow. The layers are cut, joined and sampled."""
    torch.manual_seed(0)
    layers = [nn.Linear(400, 200), nn.Linear(4, 3), nn.Linear(8, 2), nn.Conv2d(32, 32, 3)]
    model = nn.ModuleList(layers).to(dtype, memory_format=torch.channels_last)
    for p in model.parameters():
        p.grad = torch.randn_like(p)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-3)
    px.sparsify(model, optimizer, target, steps=100, include="*", fused=fused)
    return model, optimizer


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()]).float()


@pytest.mark.parametrize(
    ("target", "dtype"),
    [
        (0.8, torch.float32),
        (px.NM(2, 4), torch.float32),
        pytest.param(px.Sparsity(0.8, softness=0.5), torch.float32, marks=slow),
        pytest.param(px.L1(0.5), torch.float32, marks=slow),
        pytest.param(0.8, torch.bfloat16, marks=slow),
        pytest.param(0.8, torch.float64, marks=slow),
    ],
    ids=repr,
)
def test_it_equals_the_plain_step_and_compiles_nothing_during_the_run(target, dtype):
    (plain, first), (fused, second) = run(target, False, dtype), run(target, True, dtype)
    with torch._dynamo.config.patch(error_on_recompile=True):
        for _ in range(64):
            first.step(), second.step()
    assert (flat(plain) == 0).sum() == pytest.approx((flat(fused) == 0).sum(), abs=2)
    # Weights that nearly tie at a threshold may fall either way.
    tolerance = 1e-3 if dtype == torch.bfloat16 else 1e-5
    assert ((flat(plain) - flat(fused)).abs() > tolerance).float().mean() < 2e-3


@pytest.mark.parametrize(
    "write",
    [
        lambda p: p.data.copy_(p.data.flip(0)),
        lambda p: setattr(p, "data", torch.full_like(p, 0.01)),
        lambda p: None,
    ],
)
def test_it_follows_a_write_to_the_weights(write):
    runs = run(0.8, False), run(0.8, True)
    for model, optimizer in runs:
        for step in range(12):
            write(model[0].weight) if step == 6 else optimizer.step()
    assert ((flat(runs[0][0]) - flat(runs[1][0])).abs() > 1e-5).float().mean() < 2e-3


@pytest.mark.parametrize("fused", [False, True])
def test_a_checkpoint_resumes_either_way(fused):
    (model, optimizer, _), (twin, other, _) = start(0.7, fused=not fused), start(0.7, fused=fused)
    train(model, optimizer, 3)
    twin.load_state_dict(model.state_dict())
    other.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert train(model, optimizer) == train(twin, other)
    torch.testing.assert_close(twin.state_dict(), model.state_dict(), atol=1e-4, rtol=0)
    assert (f'"fused": {str(fused).lower()}') in other.state_dict()["param_groups"][0]["prox_hooks"]


def test_a_target_without_a_kernel_says_so_and_runs():
    with pytest.warns(UserWarning, match="nothing to compile for Channels"):
        model, optimizer, _ = start(px.Channels(0.5), chain(), fused=True)
    assert train(model, optimizer) == train(*start(px.Channels(0.5))[:2])


@slow
def test_without_a_compiler_it_names_the_fix_at_once(tmp_path):
    script = f"""
import os
os.environ.update(CXX="no-such-compiler", TORCHINDUCTOR_CACHE_DIR={str(tmp_path)!r})
import pytest, torch, torch_proxas as px
model = torch.nn.Linear(4, 4)
optimizer = torch.optim.SGD(model.parameters())
with pytest.raises(RuntimeError, match="needs a C.. compiler.*drop fused=True"):
    px.sparsify(model, optimizer, 0.5, steps=2, fused=True)
print("prox_hooks" in optimizer.param_groups[0])
"""
    assert python("-c", script).stdout == "False\n"
