"""`Channels` and `shrink` on a pretrained Llama and ResNet-20, beside Torch-Pruning."""

import functools
import tempfile
from pathlib import Path
from typing import Any

import torch
import torch_pruning
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

import torch_proxas as px
from examples import pretrained
from examples.benchmarks import harness
from examples.benchmarks.harness import TUNING_SEED, Run, Runner, print_table, spread

# The share of the hidden channels to remove, the layers that make them, and the step sizes.
SETTINGS = {
    "Llama": (0.5, ("gate_proj", "up_proj"), (7e-4, 1.5e-3, 3e-3)),
    "ResNet-20": (0.6, (".conv1",), (0.012, 0.025, 0.05)),
}
METHODS = ("prune", "sparsify", "Torch-Pruning")


def example_of(job: pretrained.Task) -> Tensor:
    batch = next(job.batches())
    return batch if isinstance(batch, Tensor) else batch[0]


def prepared(job: pretrained.Task, run: Run) -> tuple[nn.Module, Any]:
    """The model and optimizer, ready for fine-tuning."""
    fraction, suffixes, _ = SETTINGS[run["model"]]
    with torch.random.fork_rng([]):
        model, example = job.model(), example_of(job)
    makers = {name: layer for name, layer in model.named_modules() if name.endswith(suffixes)}
    if run["method"] == "Torch-Pruning":
        with torch.random.fork_rng([]):
            prune_in_one_shot_(model, list(makers.values()), fraction)
    if run["method"] == "prune":
        batches = job.calibration(run.get("seed", 0))
        px.prune(
            model,
            batches,
            px.Channels(fraction),
            include=list(makers),
            progress=False,
        )
        model = px.shrink(model, example).train()
    optimizer = job.optimizer(model.parameters(), run["lr"])
    if run["method"] == "sparsify":
        options = {"include": list(makers), "example_inputs": example}
        px.sparsify(model, optimizer, px.Channels(fraction), steps=job.steps, **options)
    return model, optimizer


def prune_in_one_shot_(model: nn.Module, makers: list[nn.Module], fraction: float) -> None:
    """By its group magnitude. Each block is traced alone, as its graph fails on the whole Llama."""
    for block in [m for m in model.modules() if any(child in makers for child in m.children())]:
        first, *_, last = (m for m in block.children() if isinstance(m, nn.Linear | nn.Conv2d))
        example = torch.randn(2, first.weight.shape[1], *[8] * (first.weight.ndim - 2))
        importance = torch_pruning.importance.GroupMagnitudeImportance(p=2)
        torch_pruning.pruner.BasePruner(
            block, example, importance, pruning_ratio=fraction, ignored_layers=[last]
        ).step()
    model.train()


def train(run: Run) -> Run:
    torch.manual_seed(run["seed"])
    torch.set_flush_denormal(True)
    job = pretrained.task(run["model"], Path(run["data"]))
    model, optimizer = prepared(job, run)
    pretrained.fine_tune(job, optimizer, functools.partial(job.loss, model), lambda: None)
    if run["method"] == "sparsify":
        model = px.shrink(model, example_of(job))
    with tempfile.TemporaryDirectory() as folder:
        px.save_pruned(model, path := Path(folder, "model.pruned"))
        size = path.stat().st_size
    split = "validation" if run["seed"] == TUNING_SEED else "test"
    return {"measure": job.measure(model, split), "bytes": size}


def final_form(job: pretrained.Task, run: Run) -> nn.Module:
    """With the shapes that a run ends in, which are all that its cost depends on."""
    model, optimizer = prepared(job, run)
    if run["method"] == "sparsify":
        for _ in range(job.steps):
            optimizer.step()
        model = px.shrink(model, example_of(job))
    return model.eval().requires_grad_(False)


def compare(runner: Runner, base: Run) -> None:
    name, job = base["model"], pretrained.task(base["model"], Path(base["data"]))
    grid, sign = harness.grid(lr=SETTINGS[name][2]), 1 if name == "Llama" else -1
    runs = [{**base, "method": method} for method in METHODS]
    runner([{**run, **settings, "seed": TUNING_SEED} for run in runs for settings in grid])
    runs = [{**run, **runner.best(run, grid, lambda r: sign * r["measure"])} for run in runs]
    cells = {
        run["method"]: [f"{found[0]['bytes'] / 1000:.0f}", spread(found, "measure", 2), run["lr"]]
        for run, found in zip(runs, runner.seeded(runs), strict=True)
    }
    models = {"dense": job.model().eval().requires_grad_(False)}
    size = sum(
        x.nbytes for x in {x.data_ptr(): x for x in models["dense"].state_dict().values()}.values()
    )
    cells["dense"] = [f"{size / 1000:.0f}", f"{job.measure(models['dense'], 'test'):.2f}", ""]
    models.update({run["method"]: final_form(job, run) for run in runs})
    example, rows = example_of(job), []
    calls = {key: harness.timed(functools.partial(m, example)) for key, m in models.items()}
    seconds = harness.interleaved_seconds(calls, rounds=25)
    for method, model in models.items():
        with FlopCounterMode(display=False) as counter:
            model(example)
        flops = counter.get_total_flops() / len(example) / 1e6
        count = sum(p.numel() for p in model.parameters())
        cost = [f"{count:,}", f"{flops:.1f}", f"{1000 * seconds[method]:.1f}"]
        rows.append([method, *cost, *cells[method]])
    measure = "test perplexity" if name == "Llama" else "test accuracy, %"
    print_table([name, "parameters", "MFLOPs", "ms", "file, kB", measure, "step size"], rows)


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    torch.set_num_threads(1)
    runner = Runner(train, args.out / "structured.jsonl")
    for name in SETTINGS:
        compare(runner, {"data": str(args.data), "model": name})


if __name__ == "__main__":
    main()
