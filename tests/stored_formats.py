"""One of everything that users store. As a script, it writes the fixtures of a new format.

Add --results if the format of result files has changed too. Fixtures of a released format
are never rewritten.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import torch

import torch_proxas as px
from tests.support import Job, australian_lookalike, mlp
from torch_proxas._cli._command import run
from torch_proxas.lightning import ProxCallback

SCORES = torch.arange(1.0, 25)
CASES = {
    "sgd": (px.Group(px.MCP(0.1)), lambda: px.UniformSampler(24, 6)),
    "sarah": (px.LHalf(0.01), lambda: px.IndependentSampler(SCORES, 6)),
    "spider": (px.Quantize(0.5, [-1, 0, 1]), lambda: px.ApproxIndependentSampler(SCORES, 6)),
    "hook": (px.Sparsity(0.5), lambda: px.ReshuffleSampler(SCORES, 6, labels=SCORES > 9)),
}


def build(kind):
    prox, sampler = CASES[kind]
    job = Job(kind, mlp(), prox=prox, sampler=sampler(), latent=True, momentum=0.9)
    parts = {
        name: getattr(job, name) for name in ("model", "optimizer", "owner", "sampler", "anchors")
    }
    parts.update(ramp=px.Ramp(job.owner, 6), chosen=px.RandomIterate(job.optimizer))
    return job, parts


def advance(job, parts, steps):
    for _, batch in zip(range(steps), job.loader, strict=False):
        job.step(batch)
        parts["ramp"].step()


def write_checkpoints(folder):
    folder.mkdir()
    for kind in CASES:
        job, parts = build(kind)
        job.anchor()
        advance(job, parts, 2)
        if kind != "sgd":
            job.sampler.update_scores([0], [30.0])
        callback = ProxCallback(job.sampler, anchor_loader=job.anchor_loader)
        states = {name: part.state_dict() for name, part in parts.items()}
        torch.save({**states, "callback": callback.state_dict()}, folder / f"{kind}.pt")
        job.sampler.seek(2)
        advance(job, parts, 2)
        torch.save(job.train(1).model.state_dict(), folder / f"{kind}.continued.pt")


def build_sparsified():
    job = Job("sgd")
    job.optimizer = torch.optim.AdamW(job.model.parameters(), 0.05)
    px.sparsify(job.model, job.optimizer, 0.7, steps=60, include="*")
    return job, {name: getattr(job, name) for name in ("model", "optimizer", "sampler")}


def write_sparsified(folder):
    job, parts = build_sparsified()
    job.train(2)
    torch.save({name: part.state_dict() for name, part in parts.items()}, folder / "sparsify.pt")
    torch.save(job.train(2).model.state_dict(), folder / "sparsify.continued.pt")


def write_results(folder):
    run(["compare", "--out", str(folder), "--budget", "1.2", "--seeds", "1"])
    (folder / "curves.png").unlink()
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "australian_scale").write_bytes(australian_lookalike())
        os.environ["TORCH_PROXAS_DATA"] = scratch
        run(["reproduce", "australian_scale", "--quick", "--out", scratch])
        shutil.copy(Path(scratch, "results.json"), folder)
        shutil.copy(min(Path(scratch, "runs").iterdir()), folder / "run.json")


if __name__ == "__main__":
    write_checkpoints(Path(sys.argv[1]))
    write_sparsified(Path(sys.argv[1]))
    if "--results" in sys.argv:
        write_results(Path(sys.argv[1]))
