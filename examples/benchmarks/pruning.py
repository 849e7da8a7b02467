"""Accuracy against sparsity on Fashion-MNIST, beside magnitude pruning and torchao."""

import functools
import math
import statistics
import warnings
from pathlib import Path

from matplotlib.figure import Figure

import torch_proxas as px
from examples.benchmarks import harness, networks, pruning_methods
from examples.benchmarks.harness import Run, Runner, print_table, settings_text, spread

SPARSITIES = (0.9, 0.95, 0.98, 0.99, 0.998)


grid = functools.partial(harness.grid, lr=(0.05, 0.1, 0.2))
SOFT = {"method": "top_k", "softness": 0.5, "scale": 0.5}
DAMPED = {**SOFT, "damping": 0.3, "batch": 128}
STEERED = {"method": "steered_penalty", "scale": 0.5}
# The baselines get 18 settings each, the recipe 12, and our other variants 3.
BASELINE_GRID = grid(ramp=(0.4, 0.6, 0.8), decay=(1e-4, 5e-4))
METHODS = {
    "recipe": ({**SOFT, "adaptive": True}, grid(scale=(0.5, 1), decay=(0, 1e-4))),
    "gradual magnitude": ({"method": "magnitude"}, BASELINE_GRID),
    "torchao PAT": ({"method": "torchao_pat"}, BASELINE_GRID),
    "sparsify": ({"method": "sparsify"}, grid()),
    "recipe, plain shuffling": (SOFT, grid()),
    "hard top-k": ({"method": "top_k", "softness": 0, "scale": 1}, grid()),
    "l0": ({**STEERED, "penalty": "l0"}, grid()),
    "l1/2": ({**STEERED, "penalty": "lhalf"}, grid()),
    "MCP": ({**STEERED, "penalty": "mcp"}, grid()),
    "SARAH": ({**DAMPED, "anchors": 1}, grid()),
    "SPIDER": ({**DAMPED, "anchors": 12, "anchor_size": 1024}, grid()),
}
TERNARY = {
    "Quantize, latent": ({"method": "ternary"}, grid(level=(1.5, 3))),
    "torchao PARQ": ({"method": "torchao_parq"}, grid(ramp=(0.6, 0.8))),
}


def train(run: Run) -> Run:
    warnings.filterwarnings("ignore", "pruning emptied")
    model, result = networks.fit(run, getattr(pruning_methods, run["method"]))
    levels = max(len(p.unique()) for p in model.parameters() if p.ndim > 1)
    return {**result, "sparsity": px.sparsity_report(model).sparsity, "levels": levels}


def sweep(runner: Runner, base: Run, names: list[str]) -> dict[str, list[list[Run]]]:
    """Settings are chosen at 99% and at 99.8%; lower sparsities use those of 99%."""
    table, choices = {}, []
    for name in names:
        method, settings = METHODS[name]
        run = {**base, **method}
        best = [
            runner.best({**run, "sparsity": s}, settings, networks.error) for s in SPARSITIES[-2:]
        ]
        runs = [{**run, **best[s > 0.99], "sparsity": s} for s in SPARSITIES]
        table[name] = runner.seeded(runs)
        choices.append([name, *map(settings_text, best)])
        for target, results in zip(SPARSITIES, table[name], strict=True):
            if any(math.isnan(result["loss"]) for result in results):
                print(f"{name} diverged at {target:.1%} on some seed")
            elif (least := min(result["sparsity"] for result in results)) < target - 1e-6:
                print(f"{name} reached only {least:.4%} of {target:.1%} on some seed")
    header = ["test accuracy, %", *(f"{s:.1%}" for s in SPARSITIES)]
    print_table(
        header, [[name, *(spread(r, "accuracy") for r in row)] for name, row in table.items()]
    )
    print_table(["chosen settings", "at 99% and below", "at 99.8%"], choices)
    return table


def plot(table: dict[str, list[list[Run]]], path: Path) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.add_subplot()
    kept = [1 - s for s in SPARSITIES]
    colours = {"recipe": "#0072B2", "hard top-k": "#009E73", "torchao PAT": "#D55E00"}
    for name, colour in {**colours, "gradual magnitude": "#000000"}.items():
        values = [[result["accuracy"] for result in results] for results in table[name]]
        means, spreads = (list(map(f, values)) for f in (statistics.mean, statistics.stdev))
        label = f"torch_proxas, {name}" if name in ("recipe", "hard top-k") else name
        axes.errorbar(kept, means, spreads, marker="o", capsize=3, color=colour, label=label)
    axes.set(xscale="log", xlabel="sparsity", ylabel="test accuracy, %")
    axes.set_title("LeNet-300-100 on Fashion-MNIST, 12 epochs, 3 seeds")
    axes.set_xticks(kept, [f"{100 * s:g}%" for s in SPARSITIES])
    axes.minorticks_off()
    axes.invert_xaxis()
    axes.grid(alpha=0.25)
    axes.legend()
    figure.savefig(path, dpi=110)


def single(
    runner: Runner, title: str, base: Run, methods: dict[str, tuple[Run, list[Run]]]
) -> None:
    rows = []
    for name, (method, settings) in methods.items():
        best = runner.best({**base, **method}, settings, networks.error)
        (results,) = runner.seeded([{**base, **method, **best}])
        zeros = f"{statistics.mean(result['sparsity'] for result in results):.1%}"
        levels = max(result["levels"] for result in results)
        rows.append([name, spread(results, "accuracy"), zeros, levels, settings_text(best)])
    print_table([title, "test accuracy, %", "zeros", "most values in a layer", "settings"], rows)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--rows", nargs="+", choices=METHODS, help="only these, of the first table")
    args, base = networks.arguments(parser)
    runner = Runner(train, args.out / "pruning.jsonl")
    base["passes"] = 12
    table = sweep(runner, base, args.rows or list(METHODS))
    if args.rows:
        return
    plot(table, args.out / "pruning.png")
    single(runner, "LeNet-300-100", base, {"dense": ({"method": "dense"}, grid()), **TERNARY})
    leaders = {name: (method, grid()) for name, (method, _) in list(METHODS.items())[:3]}
    single(runner, "LeNet-5 at 99%", {**base, "model": "LeNet-5", "sparsity": 0.99}, leaders)


if __name__ == "__main__":
    main()
