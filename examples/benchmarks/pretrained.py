"""`sparsify` on a pretrained Llama and ResNet-20, beside magnitude pruning and torchao."""

import functools
import statistics
from pathlib import Path

import torch
from matplotlib.figure import Figure

from examples import pretrained
from examples.benchmarks import harness, pretrained_methods
from examples.benchmarks.harness import TUNING_SEED, Run, Runner, print_table, spread
from examples.benchmarks.pretrained_methods import label

# For each target, the three step sizes that every method tries. Sparser models want larger ones.
TARGETS: dict[str, dict[float | str, tuple[float, ...]]] = {
    "Llama": {0.7: (3e-3, 6e-3, 12e-3), 0.85: (3e-3, 6e-3, 12e-3), "2:4": (1.5e-3, 3e-3, 6e-3)},
    "ResNet-20": {0.9: (0.025, 0.05, 0.1), 0.97: (0.05, 0.1, 0.2), "2:4": (0.006, 0.012, 0.025)},
}
# A model that is nearly right already wants smaller ones.
_AFTER_PRUNE = 7e-4, 1.5e-3, 3e-3
METHODS = {"sparsify": "sparsify", "gradual magnitude": "magnitude", "torchao PAT": "torchao_pat"}
COLOURS = {"sparsify": "#0072B2", "gradual magnitude": "#000000", "torchao PAT": "#D55E00"}
MEASURES = {"Llama": "test perplexity", "ResNet-20": "test accuracy, %"}
DIGITS = {"Llama": 2, "ResNet-20": 1}
# For each method, its results over the seeds at each target.
Table = dict[str, list[list[Run]]]


def train(run: Run) -> Run:
    torch.manual_seed(run["seed"])
    torch.set_flush_denormal(True)
    job = pretrained.task(run["model"], Path(run["data"]))
    model = job.model()
    loss = functools.partial(job.loss, model)
    if run.get("distil"):
        loss = functools.partial(pretrained.distillation_loss, job.model().eval(), model)
    if run["method"] != "none":
        optimizer, after_step = getattr(pretrained_methods, run["method"])(job, model, run)
        pretrained.fine_tune(job, optimizer, loss, after_step)
    pool = torch.cat([w.flatten() for w in pretrained.weights(job, model).values()])
    split = "validation" if run["seed"] == TUNING_SEED else "test"
    return {"measure": job.measure(model, split), "sparsity": float((pool == 0).double().mean())}


def tuned(runner: Runner, runs: list[Run], grids: list[tuple[float, ...]]) -> list[Run]:
    """Each run with its best step size on the validation data."""
    # All at once first, which keeps both workers busy.
    pairs = list(zip(runs, grids, strict=True))
    runner([{**run, "lr": lr, "seed": TUNING_SEED} for run, rates in pairs for lr in rates])
    sign = 1 if runs[0]["model"] == "Llama" else -1
    return [
        {**run, **runner.best(run, harness.grid(lr=rates), lambda r: sign * r["measure"])}
        for run, rates in pairs
    ]


def compare(runner: Runner, base: Run) -> tuple[Table, float]:
    """Print one model's table; return its results, and the dense control's mean."""
    name, grids = base["model"], TARGETS[base["model"]]
    runs = [{**base, "method": m, "target": target} for m in METHODS.values() for target in grids]
    runs = tuned(
        runner, [*runs, {**base, "method": "dense"}], [*grids.values()] * 3 + [grids["2:4"]]
    )
    rows = {method: runs[3 * i : 3 * i + 3] for i, method in enumerate(METHODS)}
    rows["dense control"] = runs[-1:]
    if name == "Llama":
        first = {**base, "method": "prune_first", "target": "2:4"}
        rows["prune, then freeze_mask"] = tuned(runner, [first], [_AFTER_PRUNE])
        longer = {**first, "steps": 100}
        rows["prune with steps=100, then freeze_mask"] = tuned(runner, [longer], [_AFTER_PRUNE])
        rows.update({f"{m}, distilled": [{**rows[m][0], "distil": True}] for m in METHODS})
    results = iter(runner.seeded([run for row in rows.values() for run in row]))
    table = {method: [next(results) for _ in row] for method, row in rows.items()}
    lines = []
    for method, row in rows.items():
        pairs = zip(row, table[method], strict=True)
        cells = {run.get("target", next(iter(grids))): found for run, found in pairs}
        rates = ", ".join(f"{run['lr']:g}" for run in row if "lr" in run)
        shown = [spread(cells[t], "measure", DIGITS[name]) if t in cells else "" for t in grids]
        lines.append([method, *shown, rates])
        for run, found in zip(row, table[method], strict=True):
            goal = 0.5 if run.get("target") == "2:4" else run.get("target", 0)
            if (gap := max(abs(result["sparsity"] - goal) for result in found)) > 1e-3:
                print(f"{method} missed {goal:.0%} by {gap:.2%} on some seed")
    print_table([f"{name}, {MEASURES[name]}", *map(label, grids), "step sizes"], lines)
    (untouched,) = runner([{**base, "method": "none", "seed": 0}])
    print(f"{name} before fine-tuning: {untouched['measure']:.2f}\n")
    return table, statistics.mean(result["measure"] for result in table["dense control"][0])


def plot(tables: dict[str, tuple[Table, float]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (name, (table, dense)) in zip(figure.subplots(1, 2), tables.items(), strict=True):
        # 2:4 is the least sparse, so it comes first.
        order, targets = (2, 0, 1), list(TARGETS[name])
        for shift, (method, colour) in enumerate(COLOURS.items(), -1):
            values = [[result["measure"] for result in table[method][i]] for i in order]
            means, spreads = (list(map(f, values)) for f in (statistics.mean, statistics.stdev))
            places = [i + 0.12 * shift for i in range(3)]
            axes.errorbar(places, means, spreads, fmt="o", capsize=3, color=colour, label=method)
        axes.axhline(dense, color="grey", linestyle="--", label="dense control")
        better = "lower" if name == "Llama" else "higher"
        axes.set(title=name, xlabel="sparsity", ylabel=f"{MEASURES[name]} ({better} is better)")
        axes.set_xticks(range(3), [label(targets[i]) for i in order])
        axes.grid(alpha=0.25, axis="y")
    figure.axes[0].legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    runner = Runner(train, args.out / "pretrained.jsonl")
    tables = {name: compare(runner, {"data": str(args.data), "model": name}) for name in TARGETS}
    plot(tables, args.out / "pretrained.png")


if __name__ == "__main__":
    main()
