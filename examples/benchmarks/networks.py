"""One training run on Fashion-MNIST, for the pruning and sampling benchmarks."""

import argparse
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import torch_proxas as px
from examples import fashion
from examples.benchmarks.harness import TUNING_SEED, Run

MODELS = {"LeNet-300-100": fashion.lenet_300_100, "LeNet-5": fashion.lenet_5}
# Builds (model, run, steps) into an optimizer and what to call after each of its steps.
Method = Callable[[nn.Module, Run, int], tuple[Any, Callable[[], object]]]

_load = functools.cache(fashion.load)


def sgd_options(run: Run) -> dict[str, float]:
    return {
        "lr": run["lr"],
        "momentum": run.get("momentum", 0.9),
        "weight_decay": run.get("decay", 1e-4),
    }


def our_optimizer(params: Any, run: Run, **options: Any) -> torch.optim.Optimizer:
    if "damping" not in run:
        return px.ProxSGD_AS(params, **sgd_options(run), **options)
    kind = px.ProxSPIDER_AS if "anchor_size" in run else px.ProxSARAH_AS
    tuning = {"lr": "auto", "momentum": 0} if run.get("self_tuned") else {}
    return kind(params, damping=run["damping"], **(sgd_options(run) | tuning), **options)


def error(result: Run) -> float:
    return 100 - result["accuracy"]


def arguments(options: argparse.ArgumentParser) -> tuple[argparse.Namespace, Run]:
    """The command line, and the settings that all runs share."""
    options.add_argument("--autocast", action="store_true", help="train in bfloat16 autocast")
    args = options.parse_args()
    return args, {"data": str(args.data), "autocast": args.autocast, "model": "LeNet-300-100"}


def splits(run: Run) -> tuple[TensorDataset, TensorDataset]:
    """Tuning holds out the last 10,000 training images, and never sees the test set."""
    train, test = _load(Path(run["data"]))
    if run["seed"] != TUNING_SEED:
        return train, test
    return TensorDataset(*train[:50_000]), TensorDataset(*train[50_000:])


def fit(run: Run, method: Method) -> tuple[nn.Module, Run]:
    """Spend `passes` gradient evaluations per example, with cosine decay."""
    torch.manual_seed(run["seed"])
    torch.set_flush_denormal(True)
    train, held_out = splits(run)
    n, size, budget = len(train), run.get("batch", 256), run["passes"] * len(train)
    model = MODELS[run["model"]]()
    # Both recursive methods split the budget into equal outer loops.
    loops, anchor = run.get("anchors", 0), run.get("anchor_size", n)
    if loops:
        inner = (budget // loops - anchor) // (2 * size)
    else:
        loops, anchor = run["passes"] * run.get("refreshes", 1), 0
        inner = round(budget / loops / size)
    optimizer, after_step = method(model, run, loops * inner)
    adaptive = run.get("adaptive", False)
    sampler = px.ReshuffleSampler(
        torch.ones(n), size, steps=inner, labels=train.tensors[1] if adaptive else None
    )
    anchors = (
        px.FullSampler(n, 2048) if anchor == n else px.UniformSampler(n, max(anchor, 1), steps=1)
    )
    loader, anchor_loader = px.weighted_loader(train, sampler), px.weighted_loader(train, anchors)

    def backward(batch: Any) -> torch.Tensor:
        (x, y), draw = batch
        with torch.autocast("cpu", torch.bfloat16, enabled=run["autocast"]):
            logits = model(x)
        loss = draw.mean(F.cross_entropy(logits.float(), y, reduction="none"))
        loss.backward()
        if adaptive:
            # A diverged run goes on to its end, and is reported by its accuracy.
            sampler.update_scores(draw.indices, px.logit_scores(logits, y).nan_to_num())
        return loss

    for loop in range(loops):
        if anchor:
            optimizer.anchor(backward, anchor_loader)
        for step, batch in enumerate(loader, loop * inner):
            for group in optimizer.param_groups:
                group["lr"] = run["lr"] * (1 + math.cos(math.pi * step / (loops * inner))) / 2
            if anchor:
                optimizer.step(functools.partial(backward, batch))
            else:
                model.zero_grad()
                backward(batch)
                optimizer.step()
            after_step()
    loss, accuracy = fashion.evaluate(model, train)[0], fashion.evaluate(model, held_out)[1]
    return model, {"loss": loss, "accuracy": accuracy}
