"""The cost of an optimizer step, as a multiple of torch.optim.SGD(foreach=True)."""

import copy
import itertools
import math
import warnings
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchao.prototype import pat
from torchvision.models import resnet18, resnet50

import torch_proxas as px
from examples import fashion
from examples.benchmarks.harness import interleaved_seconds, print_table, timed
from examples.benchmarks.pruning_methods import pat_group

LR = 0.1
ELEMENTWISE = [
    px.L0(1e-4),
    px.L1(1e-3),
    px.MCP(1e-2),
    px.SCAD(1e-2),
    px.LHalf(1e-3),
    px.Lp(1e-3, 0.7),
    px.LogSum(1e-3, 0.1),
    px.CappedL1(1e-2, 0.1),
    px.Quantize(math.inf, (-0.05, 0, 0.05)),
]
Build = Callable[[list[Tensor]], torch.optim.Optimizer]


def ours(prox: px.Penalty, **options: bool) -> Build:
    return lambda params: px.ProxSGD_AS(params, LR, prox, **options)


STEPS: dict[str, Build] = {
    "SGD": lambda params: torch.optim.SGD(params, LR, foreach=True),
    **{type(prox).__name__: ours(prox) for prox in ELEMENTWISE},
    **{f"{type(prox).__name__}, fused": ours(prox, fused=True) for prox in ELEMENTWISE},
    "Sparsity(0.9)": ours(px.Sparsity(0.9)),
    # ResNet-50's first layer has three inputs.
    "NM(2, 4)": lambda params: ours(px.NM(2, 4))([p for p in params if p.shape[1] % 4 == 0]),
    "Group(L1)": ours(px.Group(px.L1(1e-2))),
    "Group(Sparsity(0.5))": ours(px.Group(px.Sparsity(0.5))),
    "torchao PAT, 0.9": lambda params: pat.PruneOptimizer(
        torch.optim.SGD([pat_group(params, 0.9)], LR, foreach=True)
    ),
}


def finished(step: Callable[[], object], device: str) -> Callable[[], None]:
    """A device works on after the call has returned."""

    def call() -> None:
        step()
        torch.get_device_module(device).synchronize()

    return call


def step_seconds(
    shapes: list[torch.Size], steps: dict[str, Build], rounds: int, device: str = "cpu"
) -> dict[str, float]:
    """Each step starts from the same dense weights, so no penalty profits from its own zeros."""
    start = [0.05 * torch.randn(shape, device=device) for shape in shapes]
    params = [x.clone().requires_grad_() for x in start]
    for p in params:
        p.grad = 0.01 * torch.randn_like(p)

    def call(build: Build) -> Callable[[], float]:
        step = timed(finished(build(params).step, device))

        def reset_and_step() -> float:
            with torch.no_grad():
                finished(lambda: torch._foreach_copy_(params, start), device)()
            return step()

        return reset_and_step

    return interleaved_seconds({name: call(build) for name, build in steps.items()}, rounds)


def whole_step_ratio(model: nn.Module, x: Tensor, repeats: int) -> tuple[float, float]:
    """Forward, backward and update: seconds for SGD, and SARAH's multiple of them."""
    y, twin = torch.randint(10, (len(x),)), copy.deepcopy(model)
    sgd = torch.optim.SGD(model.parameters(), 1e-3, foreach=True)
    sarah = px.ProxSARAH_AS(px.param_groups(twin, px.L0(1e-8)), 1e-3, module=twin)
    sarah.anchor(lambda _: F.cross_entropy(twin(x), y).backward(), [x])

    def sgd_step() -> None:
        sgd.zero_grad()
        F.cross_entropy(model(x), y).backward()
        sgd.step()

    def sarah_step() -> None:
        sarah.step(lambda: F.cross_entropy(twin(x), y).backward())

    calls = {"sgd": timed(sgd_step, repeats), "sarah": timed(sarah_step, repeats)}
    seconds = interleaved_seconds(calls, 9)
    return seconds["sgd"], seconds["sarah"] / seconds["sgd"]


def sparsify_cost(build: Build, device: str, steps: int = 400) -> list[str]:
    """Over a whole run to 90%, ranking included. The three take turns, eight steps at a time."""
    models = [resnet50().to(device) for _ in range(3)]
    for p in itertools.chain(*(model.parameters() for model in models)):
        p.grad = 0.01 * torch.randn_like(p)
    optimizers = [build(list(model.parameters())) for model in models]
    for fused in (False, True):
        px.sparsify(models[1 + fused], optimizers[1 + fused], 0.9, steps=steps, fused=fused)
    calls = [timed(finished(optimizer.step, device), 8) for optimizer in optimizers]
    calls[0]()
    bare, plain, fused = torch.tensor([[call() for call in calls] for _ in range(steps // 8)]).mean(
        0
    )
    milliseconds = (f"{1000 * seconds:.0f}" for seconds in (bare, plain - bare, fused - bare))
    return [*milliseconds, f"{(fused - bare) / (plain - bare):.2f}"]


def print_steps(device: str) -> None:
    warnings.filterwarnings("ignore", "pruning emptied")
    # torchao's grouper takes no vectors, so they become single rows.
    large = [torch.atleast_2d(p).shape for p in resnet50().parameters()]
    tiny = [torch.Size([8, 8])] * 1000
    columns = []
    for shapes, threads in ((large, 1), (large, 2), (tiny, 1)):
        torch.set_num_threads(threads)
        # A compiled kernel keeps the thread count that it was built for.
        torch.compiler.reset()
        columns.append(step_seconds(shapes, STEPS, 9, device))
    rows = [["SGD, milliseconds", *(f"{1000 * column['SGD']:.1f}" for column in columns)]]
    rows += [[name, *(f"{c[name] / c['SGD']:.1f}" for c in columns)] for name in list(STEPS)[1:]]
    print_table(["step", "ResNet-50, 1 thread", "2 threads", "1,000 tensors of 8 × 8"], rows)


def print_sparsify(device: str) -> None:
    torch.set_num_threads(2)
    bases: dict[str, Build] = {
        "SGD with momentum": lambda params: torch.optim.SGD(params, 1e-4, momentum=0.9),
        "AdamW": lambda params: torch.optim.AdamW(params, 1e-5),
    }
    rows = [[name, *sparsify_cost(build, device)] for name, build in bases.items()]
    print_table(
        ["ResNet-50, 2 threads", "bare step, ms", "added, ms", "added if fused, ms", "their ratio"],
        rows,
    )


def print_whole_steps() -> None:
    torch.set_num_threads(1)
    whole = []
    for name, model, x, repeats in (
        ("LeNet-300-100, batch 256", fashion.lenet_300_100(), torch.randn(256, 784), 30),
        (
            "ResNet-18, 32 images of 64 × 64",
            resnet18(num_classes=10),
            torch.randn(32, 3, 64, 64),
            1,
        ),
    ):
        seconds, ratio = whole_step_ratio(model, x, repeats)
        whole.append([name, f"{1000 * seconds:.1f}", f"{ratio:.2f}"])
    print_table(["whole step, 1 thread", "SGD, milliseconds", "SARAH with L0, multiple"], whole)


def main() -> None:
    torch.manual_seed(0)
    print_steps("cpu")
    print_sparsify("cpu")
    print_whole_steps()


if __name__ == "__main__":
    main()
