"""`torch-proxas compare`: every optimizer and sampler on one data set."""

import math
from argparse import Namespace
from pathlib import Path

import numpy as np
from tqdm import tqdm

import torch_proxas as px

from ._datasets import breast_cancer, load_binary
from ._methods import OPTIMIZERS, Proximal
from ._plots import save_curves
from ._problem import PENALTIES, Problem
from ._results import prepare_folder, save_results
from ._study import Study, run_studies
from ._tables import method_table

# Multiples of 1 / L̃. That bound is loose, above all for sparse data, so the grid leans upwards.
_STEP_FACTORS = np.logspace(-1, 3, 9)


def compare(args: Namespace) -> None:
    features, labels = breast_cancer() if args.data is None else load_binary(args.data)
    n, width = features.shape
    size = args.batch_size or math.ceil(math.sqrt(n))
    if size > n:
        raise ValueError(f"--batch-size must be in 1..{n}, the number of examples; got {size}")
    if args.budget * n < n + 2 * size:
        least = math.ceil(10 + 20 * size / n) / 10
        raise ValueError(f"--budget must be at least {least:g}, for SARAH to anchor and step once")
    penalty = PENALTIES[args.penalty](args.lam)
    problem = Problem(features, labels, args.loss, penalty, start=np.zeros(width))
    prepare_folder(args.out)

    searched = _STEP_FACTORS / px.theory.mean_smoothness(problem.smoothness)
    grid = [{"lr": float(lr)} for lr in (searched if args.lr is None else [args.lr])]
    studies = [Study(method, grid, args.budget, args.seeds) for method in _methods(n, size)]
    progress = tqdm(run_studies(problem, studies), "methods", len(studies))
    found = {result["name"]: result for result in progress}
    methods = [found[study.method.name] for study in studies]

    name = "breast cancer" if args.data is None else _printable(Path(args.data).name)
    title = f"{name}: {args.loss} loss, {args.penalty}, lambda {args.lam:g}"
    gain = px.theory.predicted_gain(problem.smoothness)
    shared = {"data": name, "examples": n, "features": width}
    task = {"loss": args.loss, "penalty": args.penalty, "lambda": args.lam, "predicted_gain": gain}
    weights = {method["name"]: method.pop("weights") for method in methods}
    save_curves(args.out / "curves.png", [{"title": title, "methods": methods}], "evaluations")
    save_results(args.out / "curves.json", {**shared, **task, "methods": methods})
    save_results(args.out / "weights.json", {**shared, "weights": weights})
    print(f"{title}\n{n:,} examples, {width:,} features, batch size {size}")
    print(f"Medians of {args.seeds} seeds; accuracy is on the training data.\n")
    print(method_table(methods))
    print(f"\nPredicted gain of independent over uniform sampling: {gain:.2f}")
    print(f"Wrote curves.json, weights.json and curves.png to {_printable(str(args.out))}")


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def _methods(n: int, size: int) -> list[Proximal]:
    anchor = max(size, n // 4)
    shapes = {"SGD": (None, 0), "SARAH": (None, n), "SPIDER": (math.ceil(anchor / size), anchor)}
    paper = [
        Proximal(optimizer, sampling, size, *shapes[optimizer])
        for optimizer in OPTIMIZERS
        for sampling in ("uniform", "independent")
    ]
    return [*paper, Proximal("SGD", "shuffled", size), Proximal("SGD", "reshuffled", size)]
