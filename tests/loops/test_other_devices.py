"""Devices and kernels that lack something which the CPU has, by way of stand-ins."""

import copy
import warnings

import pytest
import torch
from torch import nn

import torch_proxas as px
from tests.pruning.calibration.cases import correlated, mlp, pruned
from tests.stand_ins import Lacking, own_linear_kernel
from tests.support import assert_models_close, descend, python
from torch_proxas._core._tensors import factorised, sent

X = correlated(64)


def without_float64():
    return Lacking(lambda x: x.dtype == torch.float64, TypeError)


def linear_as_one_kernel():
    targets = (0.6, px.Channels(0.5))
    expected = [pruned(mlp(), [X], target) for target in targets]
    with own_linear_kernel():
        assert mlp()(X).grad_fn.name() == "LinearBackward0"
        found = [pruned(mlp(), [X], target) for target in targets]
        assert px.shrink(found[1], X.view(4, 16, 8))[2].weight.shape == (8, 8)
    list(map(assert_models_close, found, expected))


@pytest.mark.slow
def test_a_device_with_its_own_linear():
    """In a process of its own, since a new kernel outlives its library in torch's caches."""
    python("-c", f"import {__name__} as m; m.linear_as_one_kernel()")


def test_a_shrunk_file_loads_without_float64(tmp_path):
    small = px.shrink(pruned(mlp(), [X], px.Channels(0.5)), X)
    with without_float64():
        px.save_pruned(small, tmp_path / "file")
        assert torch.equal(px.load_pruned(mlp(), tmp_path / "file")(X), small(X))


def test_a_checkpoint_sends_no_float64_to_the_device():
    def build(device):
        optimizer = torch.optim.SGD((model := mlp().to(device)).parameters(), 0.1)
        px.sparsify(model, optimizer, 0.5, steps=4)
        return model, optimizer

    (model, optimizer), (_, resumed) = build("cpu"), build("meta")
    descend(optimizer, lambda: model(X).sum())
    saved = optimizer.state_dict()
    with Lacking(lambda x: x.is_meta and x.dtype == torch.float64, TypeError):
        resumed.load_state_dict(saved)
    assert '"steps_taken": 1' in resumed.state_dict()["param_groups"][0]["prox_hooks"]


@pytest.mark.parametrize(("kind", "blocks"), [("cuda", False), ("mps", True), ("xpu", True)])
def test_only_cuda_gets_copies_that_do_not_block(kind, blocks, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "to", lambda *_, non_blocking: not non_blocking)
    assert sent([1, 2], torch.device(kind)) is blocks


def test_a_missing_factorisation_runs_on_the_cpu():
    faults = [NotImplementedError()]

    def eigh(x):
        if faults:
            raise faults.pop()
        return torch.linalg.eigh(x)

    assert factorised(eigh, torch.eye(2) * 3)[0].tolist() == [3, 3]


def test_to_sparse_without_sparse_tensors_gives_a_dense_copy():
    model = pruned(mlp(), [X], 0.9)
    with Lacking(lambda x: x.layout != torch.strided), pytest.warns(UserWarning, match="dense"):
        assert torch.equal(px.to_sparse(model, X)(X), model(X))


def test_a_kernel_that_takes_only_sixteen_bits():
    class Picky(nn.Module):
        def forward(self, x):
            if x.dtype != torch.bfloat16:
                raise RuntimeError("only 16 bits")
            return x

    model, x = mlp().append(Picky()).bfloat16(), X.bfloat16()
    other = copy.deepcopy(model)
    px.prune(other, [x], px.Channels(0.5))
    optimizer = torch.optim.AdamW(model.parameters())
    px.sparsify(model, optimizer, px.Channels(0.5), steps=2, example_inputs=x)
    descend(optimizer, lambda: model(x).sum(), 2)
    for own in (model, other):
        with warnings.catch_warnings(action="error"):
            small = px.shrink(own, x)
        assert small[2].weight.shape == (8, 8) and torch.allclose(small(x), own(x), atol=0.02)
