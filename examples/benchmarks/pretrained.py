"""`sparsify` on a pretrained Llama and ResNet-20, beside magnitude pruning and torchao."""

import functools
from pathlib import Path

import torch

from examples import pretrained
from examples.benchmarks import pretrained_methods
from examples.benchmarks.harness import TUNING_SEED, Run

TARGETS = {"Llama": (0.7, 0.85, "2:4"), "ResNet-20": (0.9, 0.97, "2:4")}
METHODS = {"sparsify": "sparsify", "gradual magnitude": "magnitude", "torchao PAT": "torchao_pat"}
MEASURES = {"Llama": "test perplexity", "ResNet-20": "test accuracy, %"}
# Every method tries three neighbouring step sizes, in a range that suits the target.
STEP_SIZES = {"Llama": (1.5e-3, 3e-3, 6e-3), "ResNet-20": (0.0125, 0.025, 0.05)}


def train(run: Run) -> Run:
    torch.manual_seed(run["seed"])
    torch.set_flush_denormal(True)
    job = pretrained.task(run["model"], Path(run["data"]))
    model = job.model()
    loss = functools.partial(job.loss, model)
    if run.get("distil"):
        loss = functools.partial(pretrained.distillation_loss, job.model().eval(), model)
    if run["method"] == "wanda":
        pretrained_methods.wanda_(job, model, run)
    elif run["method"] != "none":
        optimizer, after_step = getattr(pretrained_methods, run["method"])(job, model, run)
        pretrained.fine_tune(job, optimizer, loss, after_step)
    pool = torch.cat([w.flatten() for w in pretrained.weights(job, model).values()])
    split = "validation" if run["seed"] == TUNING_SEED else "test"
    return {"measure": job.measure(model, split), "sparsity": float((pool == 0).double().mean())}
