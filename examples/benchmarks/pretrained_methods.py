"""The methods that prune a pretrained model. Each returns what `fine_tune` needs."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torchao.prototype import pat

import torch_proxas as px
from examples.benchmarks.harness import Run
from examples.benchmarks.pruning_methods import pat_group
from examples.pretrained import Task, weights

Built = tuple[Any, Callable[[], object]]
RAMP_SHARE = 0.6


def label(target: float | str) -> str:
    return target if isinstance(target, str) else f"{target:.0%}"


def dense(job: Task, model: nn.Module, run: Run) -> Built:
    return job.optimizer(model.parameters(), run["lr"]), lambda: None


def sparsify(job: Task, model: nn.Module, run: Run) -> Built:
    optimizer, after_step = dense(job, model, run)
    target = px.NM(2, 4) if run["target"] == "2:4" else run["target"]
    px.sparsify(model, optimizer, target, steps=job.steps, include=list(weights(job, model)))
    return optimizer, after_step


def prune_first(job: Task, model: nn.Module, run: Run) -> Built:
    """In one shot, and the fine-tuning then keeps its zeros."""
    target = px.NM(2, 4) if run["target"] == "2:4" else run["target"]
    options = {"include": list(weights(job, model)), "steps": run.get("steps", 0)}
    px.prune(model, job.calibration(run["seed"]), target, progress=False, **options)
    optimizer, after_step = dense(job, model, run)
    px.freeze_mask(model, optimizer)
    return optimizer, after_step


def _tiles(x: Tensor) -> Tensor:
    return x.movedim(1, -1).unflatten(-1, (-1, 4))


def _sizes_with_the_best_two_last(weight: Tensor) -> Tensor:
    tiles = _tiles(weight.abs())
    return tiles.scatter(-1, tiles.topk(2).indices, torch.inf).flatten(-2).movedim(-1, 1)


def magnitude(job: Task, model: nn.Module, run: Run) -> Built:
    """Gradual global magnitude pruning: on a cubic ramp, the mask tightens every 10 steps.

    For 2:4 it takes ever more of the two smallest weights of each four, the smallest first.
    """
    chosen, ramp = list(weights(job, model).values()), round(RAMP_SHARE * job.steps)
    masks, counter = [torch.ones_like(w) for w in chosen], itertools.count(1)
    is_tiled = run["target"] == "2:4"

    @torch.no_grad()
    def after_step() -> None:
        step = next(counter)
        torch._foreach_mul_(chosen, masks)
        if step <= ramp and (ramp - step) % 10 == 0:
            sizes = [_sizes_with_the_best_two_last(w) if is_tiled else w.abs() for w in chosen]
            pool = torch.cat([x.flatten() for x in sizes])
            share = (0.5 if is_tiled else run["target"]) * (1 - (1 - step / ramp) ** 3)
            threshold = pool.kthvalue(math.ceil(share * len(pool))).values
            masks[:] = [(x > threshold).float() for x in sizes]
            torch._foreach_mul_(chosen, masks)

    return dense(job, model, run)[0], after_step


def torchao_pat(job: Task, model: nn.Module, run: Run) -> Built:
    """Its cubic schedule ends where its healing phase, with a fixed mask, begins."""
    chosen = weights(job, model)
    rest = {"params": [p for name, p in model.named_parameters() if name not in chosen]}
    if run["target"] == "2:4":
        tiles = {"group_type": "KElementGrouper", "k": 4, "n_nonzero": 2}
        group = {"params": list(chosen.values()), "prox_type": "NMSparseConstraint", **tiles}
    else:
        group = {**pat_group(list(chosen.values()), run["target"]), "min_sparsity_schedule": True}
    base = job.optimizer([group, rest], run["lr"])
    return pat.PruneOptimizer(base, healing_start_step=round(RAMP_SHARE * job.steps)), lambda: None
