"""Temporary memory, operations and traffic of one step, counted at a billion weights."""

import math
import os
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_proxas as px
from examples.benchmarks.harness import print_table
from examples.benchmarks.meter import Meter

Build = Callable[[nn.Module], torch.optim.Optimizer]


def ours(prox: Any, **options: Any) -> Build:
    return lambda model: px.ProxSGD_AS(model.parameters(), 0.1, prox, momentum=0.9, **options)


def sgd(model: nn.Module) -> torch.optim.Optimizer:
    return torch.optim.SGD(model.parameters(), 0.1, momentum=0.9, foreach=True)


class AdamsState(torch.optim.Optimizer):
    """Has the second moments that `sparsify` reads. Adam's own temporaries would hide ours."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__(model.parameters(), {"lr": 1e-3})
        for p in model.parameters():
            self.state[p]["exp_avg_sq"] = torch.ones_like(p)

    def step(self, closure: None = None) -> None:
        pass


def sparsified(target: Any, base: Build) -> Build:
    """With 50 steps, every second step ranks the weights."""

    def build(model: nn.Module) -> torch.optim.Optimizer:
        optimizer = base(model)
        px.sparsify(model, optimizer, target, steps=50, include="*")
        return optimizer

    return build


STEPS: dict[str, Build] = {
    "torch's SGD": sgd,
    "global `Sparsity`": ours(px.Sparsity(0.9)),
    "the latent recipe": ours(px.Sparsity(0.9, softness=0.5), latent=True, pruned_grad_scale=0.5),
    "`L0` with clipping and decay": ours(px.L0(1e-4), max_grad_norm=1, weight_decay=1e-4),
    "latent 2:4": ours(px.NM(2, 4), latent=True),
    "`Sparsity` per tensor": ours(px.Sparsity(0.9, per_tensor=True)),
    "`Group` of `Sparsity`": ours(px.Group(px.Sparsity(0.5))),
    "`sparsify` to 90%, SGD": sparsified(0.9, sgd),
    "`sparsify` to 90%, beyond Adam's step": sparsified(0.9, AdamsState),
    "`sparsify` to 2:4, beyond Adam's step": sparsified(px.NM(2, 4), AdamsState),
}


def layers(count: int, weights: int, **like: Any) -> nn.Module:
    side = round(math.sqrt(weights / count) / 4) * 4
    return nn.ModuleList(nn.Linear(side, side, bias=False, **like) for _ in range(count))


def size(model: nn.Module) -> int:
    return sum(p.numel() for p in model.parameters())


def steady_steps(build: Build, model: nn.Module) -> list[Meter]:
    """The second and third step. Under `sparsify`, the second ranks and the third does not."""
    for p in model.parameters():
        p.grad = torch.full_like(p, 0.01)
    optimizer, meters = build(model), [Meter(), Meter()]
    optimizer.step()
    for meter in meters:
        with meter:
            optimizer.step()
    return meters


def both(values: list[int]) -> str:
    """That of a step that also ranks, or looks for emptied layers, goes in brackets."""
    return f"{values[1]:,}" + (f" ({values[0]:,})" if values[0] > 1.2 * values[1] else "")


def counted_row(build: Build) -> list[str]:
    cells = []
    for count, weights in ((300, 10**9), (3000, 10**10), (1000, 64_000)):
        model = layers(count, weights, device="meta", dtype=torch.bfloat16)
        meters = steady_steps(build, model)
        if weights >= 10**9:
            cells.append(f"{max(meter.peak for meter in meters) / size(model):.2f}")
        cells.append(both([meter.operations for meter in meters]))
    return cells


def traffic(rank: int, ranks: int, folder: str) -> None:
    """Real ranks, on the CPU, with 300 layers under FSDP2."""
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "pruning emptied")
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    mesh, sent = init_device_mesh("cpu", (ranks,)), {}
    for weights in (10**6, 10**7):
        for name, build in STEPS.items():
            model = nn.Sequential(*layers(300, weights))
            fully_shard(model, mesh=mesh)
            kilobytes = [math.ceil(m.sent / 1024) for m in steady_steps(build, model)]
            sent.setdefault(name, []).append(both(kilobytes))
    torch.save(sent, Path(folder, f"{rank}.pt"))
    dist.barrier()
    # The group's threads may abort Python's own shutdown.
    os._exit(0)


def traffic_columns(ranks: int) -> dict[str, list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(traffic, (ranks, folder), ranks)
        return torch.load(Path(folder, "0.pt"))


def recursive_copies(tensors: int) -> float:
    """The peak of a SARAH step beyond one set of gradients, in copies of the weights."""
    model = layers(tensors, 10**9, device="meta", dtype=torch.bfloat16)
    optimizer = px.ProxSARAH_AS(model.parameters(), 0.1, px.L0(1e-4))

    def backward(_: Any = None) -> None:
        for p in model.parameters():
            p.grad = torch.ones_like(p)

    optimizer.anchor(backward, [torch.ones(1)])
    optimizer.step(backward)
    with Meter() as meter:
        optimizer.step(backward)
    return meter.peak / (2 * size(model)) - 1


def main() -> None:
    header = ["one step", "bytes per weight", "operations", "at 10 times the size: bytes"]
    header += ["operations", "1,000 tiny tensors: operations"]
    print_table(header, [[name, *counted_row(build)] for name, build in STEPS.items()])
    print(f"A SARAH step holds {recursive_copies(300):.2f} temporary copies of the weights.\n")
    two, four = traffic_columns(2), traffic_columns(4)
    header = ["KiB sent by a rank", "2 ranks, 10^6 weights", "10^7", "4 ranks, 10^6", "10^7"]
    print_table(header, [[name, *two[name], *four[name]] for name in list(STEPS)[1:]])


if __name__ == "__main__":
    main()
