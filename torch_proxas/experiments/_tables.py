"""Summarise results as a Markdown table that also reads well in a terminal."""

from statistics import median
from typing import Any

_HEADER = [
    "method",
    "step",
    "objective",
    "range",
    "non-zeros",
    "accuracy",
    "evaluations",
    "seconds",
]


def method_table(methods: list[dict[str, Any]]) -> str:
    """Medians over the seeds that did not diverge, with the objective's range."""
    rows = [_HEADER, *map(_row, methods)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def _row(method: dict[str, Any]) -> list[str]:
    runs, chosen = method["runs"], method["chosen"]
    step = f"{chosen['lr']:.3g}" + (f", mu {chosen['mu']:g}" if "mu" in chosen else "")
    sound = [run for run in runs if not run["diverged"]]
    cost = [f"{_median(runs, 'evaluations'):,.0f}", f"{_median(runs, 'seconds'):.2f}"]
    if not sound:
        return [method["name"], step, "diverged", "-", "-", "-", *cost]
    objectives = [run["objective"] for run in sound]
    note = f" ({len(runs) - len(sound)} of {len(runs)} diverged)" if sound != runs else ""
    return [
        method["name"],
        step,
        f"{median(objectives):.5f}{note}",
        f"{max(objectives) - min(objectives):.1e}",
        f"{_median(sound, 'nonzeros'):g}",
        f"{_median(sound, 'accuracy'):.1%}",
        *cost,
    ]


def _median(runs: list[dict[str, Any]], key: str) -> float:
    return median(run[key] for run in runs)
