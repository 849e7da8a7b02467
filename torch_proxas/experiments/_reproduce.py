"""`torch-proxas reproduce`: the paper's experiment."""

import hashlib
import json
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

import torch_proxas as px

from ._datasets import load_binary
from ._plots import save_curves
from ._problem import PENALTIES, Problem
from ._protocol import LAMBDAS, TASKS, VARIANTS, starting_point, studies
from ._results import load_results, prepare_folder, save_results, save_text
from ._tables import method_table, summary_table
from ._workers import run_studies

_CAVEAT = (
    "Medians over seeds; range is the spread of the objective; accuracy is on the training data.\n"
    "SSDC-VR and VRSGD are reconstructions, not checked against their papers."
)


def reproduce(args: Namespace) -> None:
    if unknown := [name for name in args.datasets if name not in LAMBDAS]:
        raise ValueError(f"unknown data set {unknown[0]!r}; choose from {', '.join(LAMBDAS)}")
    wanted = [part for name in args.datasets or VARIANTS for part in VARIANTS.get(name, [name])]
    panels = [panel for name in dict.fromkeys(wanted) for panel in _panels(name, args)]
    for axis in ("evaluations", "iterations"):
        save_curves(args.out / f"{axis}.png", panels, axis, columns=len(TASKS))
    report = "\n\n".join([_CAVEAT, summary_table(panels), *map(_section, panels)]) + "\n"
    save_text(args.out / "tables.md", report)
    save_results(args.out / "results.json", {"quick": args.quick, "panels": panels})
    print(f"{report}\nWrote results.json, tables.md and two figures to {args.out}")


def _panels(name: str, args: Namespace) -> Iterator[dict[str, Any]]:
    features, labels = load_binary(name)
    prepare_folder(args.out / "runs")
    start = starting_point(features)
    data = hashlib.sha256(features.numpy().data)
    data.update(labels.numpy().data)
    for (loss, penalty), lam in zip(TASKS, LAMBDAS[name], strict=True):
        problem = Problem(features, labels, loss, PENALTIES[penalty](lam), start)
        panel = {
            "title": f"{name}: {loss} loss, {penalty}, lambda {lam:g}",
            "data": name,
            "data_sha256": data.hexdigest(),
            "features": features.shape[1],
            "loss": loss,
            "penalty": penalty,
            "lambda": lam,
        }
        yield {
            **panel,
            "predicted_gain": px.theory.predicted_gain(problem.smoothness),
            "always_negative_accuracy": float((labels < 0).double().mean()),
            "methods": _methods(problem, panel, args),
        }


def _methods(problem: Problem, panel: dict[str, Any], args: Namespace) -> list[dict[str, Any]]:
    """Each method's result is stored as it finishes, under a name that its settings decide."""
    planned = studies(problem, args.quick)
    paths: dict[str, Path] = {}
    for study in planned:
        key = hashlib.sha256(json.dumps([panel, study.describe()]).encode()).hexdigest()[:16]
        paths[study.method.name] = args.out / "runs" / f"{panel['data']}-{key}.json"
    missing = [study for study in planned if not paths[study.method.name].exists()]
    done = len(planned) - len(missing)
    for result in tqdm(run_studies(problem, missing), panel["title"], len(planned), initial=done):
        save_results(paths[result["name"]], {"method": result})
    return [load_results(path)["method"] for path in paths.values()]


def _section(panel: dict[str, Any]) -> str:
    return (
        f"## {panel['title']}\n\n{panel['features']} features; predicted gain "
        f"{panel['predicted_gain']:.2f}; always saying -1 scores "
        f"{panel['always_negative_accuracy']:.1%}.\n\n{method_table(panel['methods'])}"
    )
