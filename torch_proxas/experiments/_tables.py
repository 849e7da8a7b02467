"""Summarise results as a Markdown table that also reads well in a terminal."""

import math
from statistics import median
from typing import Any

Record = dict[str, Any]


def method_table(methods: list[Record], majority: Record | None = None) -> str:
    """Medians over the seeds that did not diverge, with the objective's range.

    `majority` holds the accuracies of always predicting the commoner class.
    """
    accuracies = list(majority or ["accuracy"])
    titles = [name.replace("_", " ") for name in accuracies]
    header = [
        "method",
        "step",
        "objective",
        "range",
        "non-zeros",
        *titles,
        "evaluations",
        "seconds",
    ]
    rows = [header, *(_row(method, accuracies) for method in methods)]
    if majority is not None:
        shares = [f"{share:.1%}" for share in majority.values()]
        rows.append(["majority class", "-", "-", "-", "0", *shares, "-", "-"])
    return _markdown(rows)


def summary_table(panels: list[Record]) -> str:
    """For each panel, the median objectives; and the accuracy and size of the best method."""
    names = [method["name"] for method in panels[0]["methods"]]
    rows = [["data", "task", *names, "its non-zeros", "its accuracy", "always -1"]]
    for panel in panels:
        sound = [[run for run in m["runs"] if not run["diverged"]] for m in panel["methods"]]
        objectives = [_median(runs, "objective") if runs else math.inf for runs in sound]
        cells = ["diverged" if math.isinf(value) else f"{value:.4f}" for value in objectives]
        best, about = objectives.index(min(objectives)), ["-", "-"]
        if runs := sound[best]:
            cells[best] = f"**{cells[best]}**"
            about = [f"{_median(runs, 'nonzeros'):g}", f"{_median(runs, 'accuracy'):.1%}"]
        task = f"{panel['loss']}, {panel['penalty']}, {panel['lambda']:g}"
        rows.append(
            [panel["data"], task, *cells, *about, f"{panel['always_negative_accuracy']:.1%}"]
        )
    return _markdown(rows)


def _markdown(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def _row(method: Record, accuracies: list[str]) -> list[str]:
    runs, chosen = method["runs"], method["chosen"]
    step = f"{chosen['lr']:.3g}" + (f", mu {chosen['mu']:g}" if "mu" in chosen else "")
    step = "auto" if method["method"].get("self_tuned") else step
    sound = [run for run in runs if not run["diverged"]]
    cost = [f"{_median(runs, 'evaluations'):,.0f}", f"{_median(runs, 'seconds'):.2f}"]
    if not sound:
        return [method["name"], step, "diverged", "-", "-", *["-"] * len(accuracies), *cost]
    objectives = [run["objective"] for run in sound]
    note = f" ({len(runs) - len(sound)} of {len(runs)} diverged)" if sound != runs else ""
    return [
        method["name"],
        step,
        f"{median(objectives):.5f}{note}",
        f"{max(objectives) - min(objectives):.1e}",
        f"{_median(sound, 'nonzeros'):g}",
        *(f"{_median(sound, name):.1%}" for name in accuracies),
        *cost,
    ]


def _median(runs: list[Record], key: str) -> float:
    return median(run[key] for run in runs)
