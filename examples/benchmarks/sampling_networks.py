"""Adaptive reshuffling and damped recursion on LeNet-300-100, beside shuffled SGD."""

from collections.abc import Callable
from typing import Any

from torch import nn

from examples.benchmarks import harness, networks
from examples.benchmarks.harness import Run, Runner, grid, print_table, settings_text, spread

RATES = (0.035, 0.05, 0.07, 0.1, 0.14, 0.2)
SAMPLERS = {
    "shuffling, 12 epochs": ({"passes": 12}, grid(lr=RATES)),
    "shuffling, 8 epochs": ({"passes": 8}, grid(lr=RATES)),
    "adaptive, 8 epochs": ({"passes": 8, "adaptive": True, "refreshes": 4}, grid(lr=RATES)),
    "adaptive, 12 epochs": ({"passes": 12, "adaptive": True, "refreshes": 4}, grid(lr=RATES)),
}
# All with a numeric lr get nine settings. The paper's undamped methods diverge with momentum.
SHAPES = grid(lr=(0.025, 0.05, 0.1), batch=(64, 128, 256))
SPIDER = {"anchors": 8, "anchor_size": 1024}
# Here lr is a factor on the steps that the optimizer finds.
SELF_TUNED = {"self_tuned": True, "lr": 1}
TUNED_SHAPES = grid(damping=(0.3, 1), batch=(128, 256))
OPTIMIZERS = {
    "SGD with momentum": ({}, SHAPES),
    "SARAH, the paper's": ({"anchors": 3, "damping": 1, "momentum": 0}, SHAPES),
    "SPIDER, the paper's": (
        {"anchors": 60, "anchor_size": 2048, "damping": 1, "momentum": 0},
        SHAPES,
    ),
    "SARAH, damping 0.3, one anchor": ({"anchors": 1, "damping": 0.3}, SHAPES),
    "SPIDER, damping 0.3": ({**SPIDER, "damping": 0.3}, SHAPES),
    "SPIDER, damping 0.3, adaptive": ({**SPIDER, "damping": 0.3, "adaptive": True}, SHAPES),
    "SPIDER, damping 0.7": ({**SPIDER, "damping": 0.7}, SHAPES),
    "SARAH, self-tuned": ({**SELF_TUNED, "anchors": 3}, TUNED_SHAPES),
    "SPIDER, self-tuned": ({**SELF_TUNED, **SPIDER}, TUNED_SHAPES),
}


def build(model: nn.Module, run: Run, steps: int) -> tuple[Any, Callable[[], None]]:
    return networks.our_optimizer(model.parameters(), run), lambda: None


def train(run: Run) -> Run:
    return networks.fit(run, build)[1]


def table(
    runner: Runner, base: Run, methods: dict[str, Any], score: Callable[[Run], float]
) -> None:
    rows = []
    for name, (method, settings) in methods.items():
        best = runner.best({**base, **method}, settings, score)
        (results,) = runner.seeded([{**base, **method, **best}])
        rows.append(
            [name, spread(results, "loss", 3), spread(results, "accuracy"), settings_text(best)]
        )
    print_table(["method", "training loss", "test accuracy, %", "settings"], rows)


def main() -> None:
    args, base = networks.arguments(harness.parser(__doc__))
    runner = Runner(train, args.out / "sampling_networks.jsonl")
    table(runner, base, SAMPLERS, lambda result: result["loss"])
    table(runner, {**base, "passes": 8}, OPTIMIZERS, networks.error)


if __name__ == "__main__":
    main()
