"""`torch-proxas compare`: every optimizer and sampler on one data set."""

import math
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import torch_proxas as px

from .._core._text import printable
from ._advice import warnings_for
from ._datasets import breast_cancer, find_examples
from ._encoding import table_examples
from ._methods import OPTIMIZERS, Proximal, SelfTuned
from ._plots import save_curves
from ._preparation import Layout, prepare
from ._problem import PENALTIES, Problem
from ._results import prepare_folder, save_results
from ._study import Study
from ._tables import method_table
from ._workers import run_studies

# Multiples of 1 / L̃. That bound is loose, above all for sparse data, so the grid leans upwards.
_STEP_FACTORS = np.logspace(-1, 3, 9)
# The reference run has this many times the budget, and never less than the other figure.
_REFERENCE_FACTOR, _LEAST_REFERENCE = 5, 20


def compare(args: Namespace) -> None:
    layout, problem, encoding = _task(args)
    size = _batch_size(problem.n, args)
    prepare_folder(args.out)
    studies = _studies(problem, size, args)
    progress = tqdm(run_studies(problem, studies), "methods", len(studies))
    found = {result["name"]: result for result in progress}
    methods = [found[study.method.name] for study in studies]
    reference = _reference_objective(problem, methods, size, args.budget)

    name = "breast cancer" if args.data is None else printable(Path(args.data).name)
    title = f"{name}: {args.loss} loss, {args.penalty}, lambda {args.lam:g}"
    gain, majority = px.theory.predicted_gain(problem.smoothness), problem.majority_accuracies()
    shared = {"data": name, "examples": problem.n, "features": layout.width}
    shared |= {"classes": layout.classes, "zero_based": layout.zero_based}
    shared |= {"loss": args.loss, "penalty": args.penalty, "lambda": args.lam}
    shared |= {"standardize": args.standardize, "intercept": args.intercept}
    figures = {"predicted_gain": gain, "majority": majority, "reference_objective": reference}
    weights = {method["name"]: layout.model(method.pop("weights")) for method in methods}
    panel = {"title": title, "methods": methods, **figures}
    save_curves(args.out / "curves.png", [panel], "evaluations")
    save_results(args.out / "curves.json", {**shared, **figures, "methods": methods})
    save_results(args.out / "weights.json", {**shared, **encoding, "weights": weights})

    negative, positive = (printable(str(label)) for label in layout.classes)
    print(f"{title}\n{problem.n:,} examples, {layout.width:,} features, batch size {size}")
    print(f"The positive class is {positive}, and the negative class {negative}.")
    runs = f"Medians of {args.seeds} seeds" if args.seeds > 1 else "One seed"
    print(f"{runs}; accuracy is on the training data.\n")
    print(method_table(methods, majority))
    print(f"\nPredicted gain of independent over uniform sampling: {gain:.2f}")
    print(f"Wrote curves.json, weights.json and curves.png to {printable(str(args.out))}")
    for warning in warnings_for(methods, majority, args):
        warnings.warn(warning, stacklevel=1)


def _task(args: Namespace) -> tuple[Layout, Problem, dict[str, Any]]:
    """The last result is how a table's columns became features."""
    if args.data is None and (args.test is not None or args.label is not None):
        raise ValueError(
            f"--{'label' if args.test is None else 'test'} needs a file to train on; give DATA too"
        )
    if args.label is None and (args.ignore or args.keep):
        raise ValueError("--ignore and --keep name columns of a table; give --label too")
    encoding: dict[str, Any] = {}
    if args.label is not None:
        paths = [Path(path).expanduser() for path in (args.data, args.test) if path is not None]
        files, encoding = table_examples(paths, args.label, args.ignore, args.keep)
    else:
        files = [breast_cancer() if args.data is None else find_examples(args.data)]
        files += [] if args.test is None else [find_examples(args.test, files[0].classes)]
    layout, splits = prepare(files, standardize=args.standardize, intercept=args.intercept)
    del files
    penalty, start = PENALTIES[args.penalty](args.lam), np.zeros(splits[0][0].shape[1])
    problem = Problem(*splits[0], args.loss, penalty, start, args.intercept, *splits[1:])
    return layout, problem, encoding


def _batch_size(n: int, args: Namespace) -> int:
    size = args.batch_size or math.ceil(math.sqrt(n))
    if size > n:
        raise ValueError(f"--batch-size must be in 1..{n}, the number of examples; got {size}")
    if args.budget * n < n + 2 * size:
        least = math.ceil(10 + 20 * size / n) / 10
        raise ValueError(f"--budget must be at least {least:g}, for SARAH to anchor and step once")
    return size


def _studies(problem: Problem, size: int, args: Namespace) -> list[Study]:
    n, anchor = problem.n, max(size, problem.n // 4)
    shapes = {"SGD": (None, 0), "SARAH": (None, n), "SPIDER": (math.ceil(anchor / size), anchor)}
    methods = [
        Proximal(optimizer, sampling, size, *shapes[optimizer])
        for optimizer in OPTIMIZERS
        for sampling in ("uniform", "independent")
    ]
    methods += [Proximal("SGD", "shuffled", size), Proximal("SGD", "reshuffled", size)]
    searched = _STEP_FACTORS / px.theory.mean_smoothness(problem.smoothness)
    grid = [{"lr": float(lr)} for lr in (searched if args.lr is None else [args.lr])]
    studies = [Study(method, grid, args.budget, args.seeds) for method in methods]
    return [*studies, Study(SelfTuned(size), [{"lr": 1.0}], args.budget, args.seeds)]


def _reference_objective(
    problem: Problem, methods: list[dict[str, Any]], size: int, budget: float
) -> float | None:
    """Where self-tuned SARAH ends, if it goes on for long from the best weights found."""
    models = [problem.point(m["weights"]) for m in methods if m["weights"] is not None]
    best = min([problem.start, *models], key=problem.objective)
    study = Study(SelfTuned(size), [], max(_REFERENCE_FACTOR * budget, _LEAST_REFERENCE), 1)
    return study.trial(problem.started_at(best), {"lr": 1.0})["objective"]
