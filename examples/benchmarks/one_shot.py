"""`prune` on four pretrained models, beside magnitude pruning, SparseGPT and Wanda."""

import functools
import statistics
import time
from pathlib import Path
from typing import Any

import torch

from examples import hub, pretrained
from examples.benchmarks import harness
from examples.benchmarks.harness import SEEDS, Run, Runner, print_table, spread
from examples.benchmarks.one_shot_methods import METHODS
from examples.benchmarks.pretrained_methods import label

# For each model: its task, its targets, and the seeds that draw its calibration examples.
MODELS = {
    "distilgpt2": (hub.DistilGPT2, (0.7,), SEEDS[:1]),
    "DistilBERT": (hub.DistilBERT, (0.8,), SEEDS[:1]),
    "Llama": (pretrained.Llama, (0.7, "2:4"), SEEDS),
    "ResNet-20": (pretrained.ResNet, (0.9, "2:4"), SEEDS),
}


@functools.cache
def task(name: str, data: str) -> Any:
    return MODELS[name][0](Path(data))


def measure(run: Run) -> Run:
    torch.set_flush_denormal(True)
    job = task(run["model"], run["data"])
    model, batches = job.model(), job.calibration(run["seed"])
    weights, start = pretrained.weights(job, model), time.perf_counter()
    if run["method"] != "dense":
        METHODS[run["method"]](model, batches, run["target"], list(weights))
    seconds = time.perf_counter() - start
    sparsity = float(torch.cat([w.flatten() == 0 for w in weights.values()]).double().mean())
    result = {"measure": job.measure(model, "test"), "seconds": seconds, "sparsity": sparsity}
    # The defaults of `prune` are chosen by this figure, so it is stored for its own rows.
    is_ours = run["method"] in ("dense", "`prune`", "`prune`, `steps=100`")
    return result | ({"validation": job.measure(model, "validation")} if is_ours else {})


def runs_of(method: str, name: str, target: Any, data: Path) -> list[Run]:
    """The dense model and magnitude pruning need no examples, so one run of them will do."""
    seeds = SEEDS[:1] if method in ("dense", "magnitude") else MODELS[name][2]
    target = None if method == "dense" else target
    base = {"data": str(data), "model": name, "method": method, "target": target}
    return [{**base, "seed": seed} for seed in seeds]


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    runner, methods = Runner(measure, args.out / "one_shot.jsonl"), ["dense", *METHODS]
    columns = [(name, target) for name, (_, targets, _) in MODELS.items() for target in targets]
    cells = {(m, c): runs_of(m, *c, args.data) for c in columns for m in reversed(methods)}
    runner([run for runs in cells.values() for run in runs])

    def quality(results: list[Run]) -> str:
        return spread(results, "measure") if results[1:] else f"{results[0]['measure']:.1f}"

    def seconds(results: list[Run]) -> str:
        return f"{statistics.mean(result['seconds'] for result in results):.0f}"

    def zeros(results: list[Run]) -> str:
        return f"{min(result['sparsity'] for result in results):.1%}"

    for title, cell in {"test figure": quality, "seconds": seconds, "zeros": zeros}.items():
        rows = [[m, *(cell(runner(cells[m, column])) for column in columns)] for m in methods]
        print_table([title, *(f"{name}, {label(target)}" for name, target in columns)], rows)


if __name__ == "__main__":
    main()
