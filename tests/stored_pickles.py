"""Whole objects as users pickle them. As a script, it writes their fixtures into a new folder.

Run it with the release in question first on the path. It leaves out what that release lacks.
"""

import itertools
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import torch_proxas as px

X = torch.randn(24, 4, generator=torch.Generator().manual_seed(2))
Y = torch.arange(24) % 3


def mlp():
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 3))


def train(run, steps):
    """Returns the model's weights afterwards."""
    model, optimizer = run["model"], run["optimizer"]

    def backward(batch):
        (x, y), draw = batch
        loss = draw.mean(F.cross_entropy(model(x), y, reduction="none"))
        loss.backward()
        return loss

    data = TensorDataset(X, Y)
    for _ in range(steps):
        if hasattr(optimizer, "anchor") and run["steps"] % 5 == 0:
            optimizer.anchor(backward, px.weighted_loader(data, px.FullSampler(24, 12)))
        (batch,) = itertools.islice(px.weighted_loader(data, run["sampler"]), 1)
        optimizer.zero_grad()
        optimizer.step(lambda: backward(batch))  # noqa: B023
        if "ramp" in run:
            run["ramp"].step()
        run["steps"] += 1
    return model.state_dict()


def ours(kind, lr, prox, **options):
    model = mlp()
    optimizer = kind(px.param_groups(model, prox), lr, **options)
    ramp = {} if lr == "auto" else {"ramp": px.Ramp(optimizer, 12)}
    return {"model": model, "optimizer": optimizer, **ramp}


def hooked():
    model = mlp()
    optimizer = torch.optim.AdamW(px.param_groups(model, px.Sparsity(0.5)), 0.05)
    handle = px.attach_prox(optimizer, None, latent=True)
    others = {"ramp": px.Ramp(handle, 12), "chosen": px.RandomIterate(optimizer, seed=0)}
    return {"model": model, "optimizer": optimizer, "handle": handle, **others}


def sparsified(target, kind=torch.optim.AdamW):
    model = mlp()
    optimizer = kind(model.parameters(), 0.05)
    handle = px.sparsify(model, optimizer, target, steps=50, example_inputs=X)
    return {"model": model, "optimizer": optimizer, "handle": handle, "target": target}


def runs():
    yield "sgd", ours(px.ProxSGD_AS, 0.1, px.Group(px.MCP(0.1)), latent=True)
    yield "sarah", ours(px.ProxSARAH_AS, 0.1, px.LHalf(0.01), momentum=0.5)
    yield "spider", ours(px.ProxSPIDER_AS, 0.1, px.NM(2, 4))
    yield "hook", hooked()
    if hasattr(px, "sparsify"):
        yield "auto", ours(px.ProxSARAH_AS, "auto", px.L1(0.01))
        yield "share", sparsified(0.7)
        yield "tiles", sparsified(px.NM(2, 4), torch.optim.SGD)
        yield "channels", sparsified(px.Channels(0.5))
        yield "penalty", sparsified(px.L1(0.1))
        yield "ours under sparsify", sparsified(0.7, px.ProxSGD_AS)


def models():
    """Each with its inputs."""
    torch.manual_seed(0)
    layers = [nn.Conv2d(32, 64, 3), nn.ReLU(), nn.Flatten(), nn.Linear(64 * 36, 256)]
    wide, images = nn.Sequential(*layers), torch.randn(2, 32, 8, 8)
    for layer in (wide[0], wide[3]):
        layer.weight.data = px.Sparsity(0.999).prox(layer.weight, 0)
    # Whether a sparse kernel is chosen must not depend on this machine's timings.
    sys.modules[px.to_sparse.__module__]._time_ratio = lambda *_: 0
    yield "sparse", (px.to_sparse(wide, images), images)
    model = mlp()
    model[2].weight.data[:, 4:] = 0
    yield "shrunk", (px.shrink(model, X), X)


def write(folder):
    def save(name, value):
        (folder / f"{name.replace(' ', '_')}.pkl").write_bytes(pickle.dumps(value))

    folder.mkdir()
    for name, run in runs():
        run.update(steps=0, sampler=px.IndependentSampler(torch.arange(1.0, 25), 6, seed=3))
        train(run, 7)
        stored = pickle.dumps(run)
        save(f"run {name}", {"stored": stored, "continued": train(run, 30)})
    model = mlp()
    model[0].weight.data[:2] = 0
    draw = px.Draw(torch.tensor([3]), torch.tensor([0.5]))
    frozen = px.freeze_mask(model, torch.optim.SGD(model.parameters()))
    save("values", {"report": px.sparsity_report(model), "draw": draw, "frozen": frozen})
    if hasattr(px, "sparsify"):
        from torch_proxas.sklearn import SparseClassifier

        for name, (model, inputs) in models():
            save(f"model {name}", (model, inputs, model(inputs).detach()))
        classifier = SparseClassifier(px.MCP(0.02), random_state=0).fit(X.numpy(), Y.numpy())
        save("classifier", (classifier, np.array(classifier.predict_proba(X.numpy()))))
        save("targets", [px.Channels(0.5, round_to=2), px.Heads(0.25)])
    if hasattr(px, "prune"):
        from torch_proxas.sklearn import SparseClassifierCV

        classifier = SparseClassifierCV(cv=2, random_state=0).fit(X.numpy(), X.argmax(1) % 3)
        save("classifier cv", (classifier, np.array(classifier.predict_proba(X.numpy()))))
        report = px.prune(mlp(), [X], 0.5, steps=2)
        save("prune report", (report, repr(report)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
