"""Sampler and loader speed beside peers, and how time and memory grow at ten times the size."""

import itertools
import tracemalloc
from collections.abc import Callable, Iterable

import numpy as np
import torch
from opacus.utils.uniform_sampler import UniformWithReplacementSampler
from torch.utils.data import DataLoader, TensorDataset

import torch_proxas as px
from examples.benchmarks.harness import interleaved_seconds, print_table, timed
from examples.benchmarks.step_cost import STEPS, step_seconds

BATCH = 256
GROWING = ("SGD", "L0", "MCP", "LHalf", "Sparsity(0.9)", "NM(2, 4)", "Group(L1)")
SAMPLERS: dict[str, Callable[[np.ndarray], px.Sampler]] = {
    "UniformSampler": lambda scores: px.UniformSampler(len(scores), BATCH),
    "IndependentSampler": lambda scores: px.IndependentSampler(scores, BATCH),
    "ApproxIndependentSampler": lambda scores: px.ApproxIndependentSampler(scores, BATCH),
    "ReshuffleSampler": lambda scores: px.ReshuffleSampler(scores, BATCH, labels=scores > 1),
}


def per_batch(batches: Iterable[object], count: int) -> Callable[[], float]:
    stream = itertools.chain.from_iterable(itertools.repeat(batches))
    return timed(lambda: next(stream), count)


def beside_peers() -> None:
    n = 10**7
    data = TensorDataset(torch.randn(60_000, 784), torch.arange(60_000))
    pairs = {
        "independent draw, n = 10^7, against Opacus": (
            per_batch(px.IndependentSampler(0.5 + np.random.default_rng(0).random(n), BATCH), 200),
            per_batch(UniformWithReplacementSampler(num_samples=n, sample_rate=BATCH / n), 3),
        ),
        "batch of 784 floats each, against the stock loader": (
            per_batch(
                px.weighted_loader(data, px.ReshuffleSampler(torch.ones(60_000), BATCH)), 235
            ),
            per_batch(DataLoader(data, BATCH, shuffle=True), 235),
        ),
    }
    rows = []
    for name, (ours, peer) in pairs.items():
        a, b = interleaved_seconds({"ours": ours, "peer": peer}, 9).values()
        rows.append([name, f"{1000 * a:.3f}", f"{1000 * b:.2f}", f"{b / a:.1f}"])
    print_table(["b = 256", "ours, ms", "peer, ms", "times faster"], rows)


def sampler_cost(build: Callable[[np.ndarray], px.Sampler], n: int) -> list[str]:
    scores = 0.5 + np.random.default_rng(0).random(n)
    seconds = min(timed(lambda: build(scores).draw(0))() for _ in range(3))
    tracemalloc.start()
    sampler = build(scores)
    sampler.draw(0)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    draw = per_batch(sampler, 500)()
    return [f"{1000 * seconds:.0f}", f"{1000 * draw:.3f}", f"{held / n:.1f}", f"{peak / n:.1f}"]


def state_per_weight(kind: type, size: int) -> float:
    x = torch.ones(size, requires_grad=True)
    optimizer = kind([x], 0.1, px.L1(0.1))
    if kind is not px.ProxSGD_AS:
        optimizer.anchor(lambda _: x.sum().backward(), [x])
    for _ in range(2):
        optimizer.step(lambda: x.sum().backward())
    return sum(buffer.nbytes for buffer in optimizer.state[x].values()) / x.nbytes


def main() -> None:
    torch.set_num_threads(1)
    beside_peers()
    header = ["sampler", "n", "set-up, ms", "draw, ms", "bytes per example", "at the peak"]
    sizes = (10**6, 10**7)
    print_table(
        header, [[k, f"{n:,}", *sampler_cost(b, n)] for k, b in SAMPLERS.items() for n in sizes]
    )
    steps = {name: STEPS[name] for name in GROWING}
    kinds = (px.ProxSGD_AS, px.ProxSARAH_AS, px.ProxSPIDER_AS)
    rows = []
    for tensors in (10, 100):
        seconds = step_seconds([torch.Size([1000, 1000])] * tensors, steps, 3)
        buffers = ", ".join(f"{state_per_weight(kind, tensors * 10**6):g}" for kind in kinds)
        rows.append([f"{tensors} million", *(f"{1000 * s:.0f}" for s in seconds.values()), buffers])
    print_table(
        ["weights", *(f"{name}, ms" for name in steps), "buffers of SGD, SARAH, SPIDER"], rows
    )


if __name__ == "__main__":
    main()
