import io

import numpy as np
import pytest
import torch
from torch import nn

import torch_proxas as px
from tests.support import Job, every_kind, mlp, same


def reloaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@every_kind
def test_float32_state_of_bfloat16_weights_returns_exactly_and_unshared(kind):
    job, fresh = (Job(kind, mlp().bfloat16(), latent=True) for _ in "ab")
    saved = job.train(1).owner.state_dict()
    fresh.owner.load_state_dict(saved)
    loaded = fresh.owner.state_dict()
    assert same(loaded, saved)
    first = next(iter(saved["state"]))
    assert loaded["state"][first]["latent"].dtype == torch.float32
    assert all(
        x.data_ptr() != saved["state"][first][name].data_ptr()
        for name, x in loaded["state"][first].items()
    )


@pytest.mark.parametrize(
    "prox",
    [
        px.L0(np.float32(0.5)),
        px.Lp(1, 0.3),
        px.SCAD(1),
        px.Quantize(np.inf, [0, 1]),
        px.NM(2, 4),
        px.Group(px.Sparsity(0.5, per_tensor=True, softness=0.5), 1),
    ],
    ids=repr,
)
def test_built_in_penalties_are_stored(prox):
    job, fresh = Job("sgd", prox=prox), Job("sgd")
    job.optimizer.param_groups[0]["lr"] = np.float64(0.5)
    fresh.optimizer.load_state_dict(reloaded(job.optimizer.state_dict()))
    assert fresh.optimizer.param_groups[0]["prox"] == prox


@every_kind
def test_an_own_prox_is_kept_from_the_constructor(kind):
    def halve(x, step):
        return x / 2

    job, fresh = Job(kind, prox=halve), Job(kind, prox=halve)
    saved = reloaded(job.owner.state_dict())
    fresh.owner.load_state_dict(saved)
    assert same(fresh.train().snapshot(), job.train().snapshot())
    with pytest.raises(ValueError, match="custom prox"):
        Job(kind).owner.load_state_dict(saved)


@every_kind
def test_foreign_checkpoints_change_nothing(kind):
    job = Job(kind, latent=True).train(1)
    before, newer = job.snapshot(), job.snapshot()[1]
    newer["param_groups"][-1]["format_version"] += 1
    wider = nn.Sequential(nn.Linear(4, 9), nn.Linear(9, 3))
    for state, message in [
        (newer, "upgrade"),
        (Job(kind, wider).owner.state_dict(), r"another model.*\[9,4\]"),
        (Job(kind, mlp(nn.Linear(8, 8))).owner.state_dict(), "another model"),
        (
            Job("sarah" if kind == "sgd" else "sgd").owner.state_dict(),
            "of a Prox|no format_version",
        ),
        (torch.optim.SGD(job.model.parameters(), 0.1).state_dict(), "no format_version"),
    ]:
        with pytest.raises(ValueError, match=message):
            job.owner.load_state_dict(state)
        assert same(job.snapshot(), before)


def test_ramp_and_random_iterate_refuse_foreign_checkpoints():
    optimizer = Job("sgd").optimizer
    ramp, chosen = px.Ramp(optimizer, 5), px.RandomIterate(optimizer)
    for part in (ramp, chosen):
        with pytest.raises(ValueError, match="upgrade"):
            part.load_state_dict({**part.state_dict(), "format_version": 2})
    other = px.RandomIterate(Job("sgd", mlp(nn.Linear(8, 8))).optimizer)
    with pytest.raises(ValueError, match="another model"):
        chosen.load_state_dict(other.state_dict())
