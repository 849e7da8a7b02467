"""The pruning and quantization methods under comparison."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torchao.prototype import parq, pat

import torch_proxas as px
from examples.benchmarks.harness import Run
from examples.benchmarks.networks import our_optimizer, sgd_options

Built = tuple[Any, Callable[[], object]]


def _split(model: nn.Module) -> tuple[list[Tensor], dict[str, Any]]:
    weights = [p for p in model.parameters() if p.ndim > 1]
    return weights, {"params": [p for p in model.parameters() if p.ndim == 1]}


def _ramp_steps(run: Run, steps: int) -> int:
    return round(run.get("ramp", 0.6) * steps)


def _threshold(tensors: list[Tensor], run: Run, progress: float) -> float:
    """The magnitude below which lies the sparsity that the cubic ramp now asks for."""
    sizes = torch.cat([x.detach().flatten() for x in tensors]).abs().numpy()
    share = run["sparsity"] * (1 - (1 - min(progress, 1)) ** 3)
    rank = max(math.ceil(share * sizes.size) - 1, 0)
    return float(np.nan_to_num(np.partition(sizes, rank)[rank]))


def dense(model: nn.Module, run: Run, steps: int) -> Built:
    return torch.optim.SGD(model.parameters(), **sgd_options(run)), lambda: None


def magnitude(model: nn.Module, run: Run, steps: int) -> Built:
    """Gradual global magnitude pruning: the mask tightens every 10 steps and never loosens."""
    weights, ramp = _split(model)[0], _ramp_steps(run, steps)
    masks, counter = [torch.ones_like(w) for w in weights], iter(range(1, steps + 1))

    @torch.no_grad()
    def after_step() -> None:
        step = next(counter)
        torch._foreach_mul_(weights, masks)
        if step <= ramp and (ramp - step) % 10 == 0:
            threshold = _threshold(weights, run, step / ramp)
            masks[:] = [(w.abs() > threshold).float() for w in weights]
            torch._foreach_mul_(weights, masks)

    return dense(model, run, steps)[0], after_step


def pat_group(weights: list[Tensor], sparsity: float) -> dict[str, Any]:
    """torchao's global constraint on single elements."""
    grouping = {"group_type": "KElementGrouper", "k": 1}
    return {
        "params": weights,
        "prox_type": "GlobalMinSparsityConstraint",
        "min_sparsity": sparsity,
        **grouping,
    }


def torchao_pat(model: nn.Module, run: Run, steps: int) -> Built:
    """Its cubic schedule ends where its healing phase, with a fixed mask, begins."""
    weights, biases = _split(model)
    group = {**pat_group(weights, run["sparsity"]), "min_sparsity_schedule": True}
    base = torch.optim.SGD([group, biases], **sgd_options(run))
    return pat.PruneOptimizer(base, healing_start_step=_ramp_steps(run, steps)), lambda: None


def sparsify(model: nn.Module, run: Run, steps: int) -> Built:
    optimizer, after_step = dense(model, run, steps)
    px.sparsify(model, optimizer, run["sparsity"], steps=steps, include="*")
    return optimizer, after_step


def top_k(model: nn.Module, run: Run, steps: int) -> Built:
    groups = px.param_groups(model, px.Sparsity(run["sparsity"], softness=run["softness"]))
    optimizer = our_optimizer(groups, run, latent=True, pruned_grad_scale=run["scale"])
    return optimizer, px.Ramp(optimizer, _ramp_steps(run, steps)).step


def steered_penalty(model: nn.Module, run: Run, steps: int) -> Built:
    """A penalty whose lambda is reset at each step, to put its threshold at the target."""
    groups = px.param_groups(model, px.L0(0))
    optimizer = our_optimizer(groups, run, latent=True, pruned_grad_scale=run["scale"])
    group, ramp = optimizer.param_groups[0], _ramp_steps(run, steps)

    def after_step() -> None:
        dense = [p + optimizer.state[p]["latent"] for p in group["params"]]
        t = _threshold(dense, run, group["steps_taken"] / ramp)
        step = group["step_sum"] + group["lr"] * (group["momentum"] * group["momentum_gain"] + 1)
        group["prox"] = {
            "l0": px.L0(t**2 / (2 * step)),
            "lhalf": px.LHalf((t / 1.5) ** 1.5 / step),
            "mcp": px.MCP(t / step, gamma=2 * step),
        }[run["penalty"]]
        if group["steps_taken"] == steps:
            # The threshold lags by a step, so meet the target exactly at the end.
            weights = nn.utils.parameters_to_vector(group["params"])
            nn.utils.vector_to_parameters(
                px.Sparsity(run["sparsity"]).prox(weights, 0), group["params"]
            )

    return optimizer, after_step


def ternary(model: nn.Module, run: Run, steps: int) -> Built:
    weights, biases = _split(model)
    levels = [run["level"] * float(w.detach().std()) for w in weights]
    groups = [
        {"params": [w], "prox": px.Quantize(math.inf, [-a, 0, a])}
        for w, a in zip(weights, levels, strict=True)
    ]
    optimizer = px.ProxSGD_AS([*groups, biases], latent=True, **sgd_options(run))
    return optimizer, px.Ramp(optimizer, _ramp_steps(run, steps)).step


def torchao_parq(model: nn.Module, run: Run, steps: int) -> Built:
    weights, biases = _split(model)
    base = torch.optim.SGD([{"params": weights, "quant_bits": 0}, biases], **sgd_options(run))
    prox = parq.optim.ProxPARQ(anneal_start=0, anneal_end=_ramp_steps(run, steps))
    return parq.optim.QuantOptimizer(base, parq.quant.LSBQuantizer(), prox), lambda: None
