"""Quality and speed of pretrained models that have lost channels and heads, in torch and ONNX."""

import functools
import statistics
import warnings
from pathlib import Path
from typing import Any

import onnxruntime
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

import torch_proxas as px
from examples.benchmarks import harness
from examples.benchmarks.faster_methods import METHODS, Cut
from examples.benchmarks.harness import SEEDS, Run, Runner, print_table, spread
from examples.benchmarks.one_shot import task

ONE_SHOT, UNLABELLED = list(METHODS)[:2], list(METHODS)[:4]
# For each model and cut, the methods. The first cut of each also goes to ONNX.
CUTS = {
    "DistilBERT": {
        Cut(0.5, 0.5): list(METHODS),
        Cut(0.5): ONE_SHOT,
    },
    "Llama": {Cut(0.5): UNLABELLED},
    "ResNet-20": {Cut(0.6): UNLABELLED, Cut(0.2): ONE_SHOT, Cut(0.4): ONE_SHOT},
}
PLOTTED = ("DistilBERT", "ResNet-20")


def file_of(run: Run) -> Path:
    """All methods give a cut the same shapes, so one model of each is kept for timing."""
    return Path(run["out"], "{}-{}-{}.pruned".format(run["model"], *run["cut"]))


def measure(run: Run) -> Run:
    torch.manual_seed(run["seed"])
    torch.set_flush_denormal(True)
    job = task(run["model"], run["data"])
    model, batches = job.model(), job.calibration(run["seed"])
    if run["method"] != "dense":
        METHODS[run["method"]](job, model, batches, Cut(*run["cut"]))
        with warnings.catch_warnings(action="ignore"):
            model = px.shrink(model, batches[0])
    if (run["method"], run["seed"]) == (ONE_SHOT[0], SEEDS[0]):
        px.save_pruned(model, file_of(run))
    splits = {split: job.measure(model, split) for split in ("validation", "test")}
    return {**splits, "parameters": sum(p.numel() for p in model.parameters())}


class Logits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model.eval().requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        result = self.model(x)
        return getattr(result, "logits", result)


def in_onnx(model: nn.Module, x: Tensor, path: Path) -> tuple[Any, float]:
    """A call of ONNX Runtime on one thread, and its largest difference from torch."""
    torch.onnx.export(model, (x,), path, input_names=["x"], verbose=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    call = functools.partial(session.run, None, {"x": x.contiguous().numpy()})
    return call, float((torch.from_numpy(call()[0]) - model(x)).abs().max())


def costs(base: Run) -> dict[Cut, float]:
    """Prints a table, and returns each cut's milliseconds in torch."""
    name, job = base["model"], task(base["model"], base["data"])
    batch = job.calibration(0)[0]
    x = batch if isinstance(batch, Tensor) else batch["input_ids"]
    models = {Cut(0): Logits(job.model()).eval()}
    for cut in CUTS[name]:
        models[cut] = Logits(px.load_pruned(job.model(), file_of({**base, "cut": cut}))).eval()
    exported = list(models)[:2] if name in PLOTTED else []
    served = {
        cut: in_onnx(models[cut], x, Path(base["out"], f"{name}-{cut.channels}.onnx"))
        for cut in exported
    }
    calls = {(cut, "torch"): functools.partial(model, x) for cut, model in models.items()}
    calls |= {(cut, "ONNX"): call for cut, (call, _) in served.items()}
    seconds = harness.interleaved_seconds({key: harness.timed(f) for key, f in calls.items()}, 9)

    def time_of(cut: Cut, runtime: str) -> str:
        own = seconds[cut, runtime]
        return f"{1000 * own:.0f} ({seconds[Cut(0), runtime] / own:.2f}×)"

    rows = []
    for cut in sorted(models):
        with FlopCounterMode(display=False) as counter:
            models[cut](x)
        size = [
            f"{sum(p.numel() for p in models[cut].parameters()):,}",
            f"{counter.get_total_flops() / len(x) / 1e6:.0f}",
        ]
        onnx = [time_of(cut, "ONNX"), f"{served[cut][1]:.0e}"] if cut in served else ["", ""]
        rows.append([label(cut), *size, time_of(cut, "torch"), *onnx])
    print_table([name, "parameters", "MFLOPs", "torch, ms", "ONNX Runtime, ms", "difference"], rows)
    return {cut: 1000 * seconds[cut, "torch"] for cut in models}


def label(cut: Cut) -> str:
    heads = " and heads" * bool(cut.heads)
    return f"{cut.channels:.0%} of channels{heads}" if cut.channels else "dense"


def plot(curves: dict[str, dict[str, list[tuple[float, float]]]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(PLOTTED)), PLOTTED, strict=True):
        for method, points in curves[name].items():
            colour = "#0072B2" if "`" in method else "#D55E00"
            style = "o-" if method in ONE_SHOT else "*" if method in UNLABELLED else "s"
            axes.plot(
                *zip(*sorted(points), strict=True),
                style,
                color=colour,
                label=method.replace("`", ""),
            )
        axes.set(title=name, xlabel="ms for a batch of 32", ylabel="test accuracy, %")
        axes.grid(alpha=0.25)
    figure.axes[0].legend(fontsize="small")
    figure.savefig(path, dpi=110)


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    torch.set_num_threads(1)
    runner, cells, curves = Runner(measure, args.out / "faster.jsonl"), {}, {}
    bases = {name: {"data": str(args.data), "out": str(args.out), "model": name} for name in CUTS}
    for name, cuts in CUTS.items():
        for cut, methods in {**cuts, Cut(0): ["dense"]}.items():
            for method in methods:
                is_quick = name != "DistilBERT" and method == ONE_SHOT[0]
                seeds = SEEDS if is_quick else SEEDS[:1]
                cells[name, cut, method] = [
                    {**bases[name], "cut": cut, "method": method, "seed": seed} for seed in seeds
                ]
    runner([run for runs in cells.values() for run in runs])
    for name, base in bases.items():
        own = {
            (cut, method): runner(runs)
            for (model, cut, method), runs in cells.items()
            if model == name
        }
        rows = []
        for (cut, method), found in sorted(own.items(), key=lambda item: item[0][0]):
            quality = [
                spread(found, key) if found[1:] else f"{found[0][key]:.1f}"
                for key in ("validation", "test")
            ]
            rows.append([label(cut), method, *quality, f"{found[0]['parameters']:,}"])
        print_table([name, "method", "validation", "test", "parameters"], rows)
        times, curves[name] = costs(base), {}
        for (cut, method), found in own.items():
            point = times[cut], statistics.mean(result["test"] for result in found)
            for each in ONE_SHOT if method == "dense" else [method]:
                curves[name].setdefault(each, []).append(point)
    plot(curves, args.out / "faster.png")


if __name__ == "__main__":
    main()
