"""Objective curves: the median over seeds, with their range as a band."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from .._core._files import replacing

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = {
    "SGD": "#0072B2",
    "SARAH": "#D55E00",
    "SPIDER": "#009E73",
    "SGD shuffled": "#000000",
    "SGD reshuffled": "#CC79A7",
    "SARAH self-tuned": "#E69F00",
    "VRSGD": "#000000",
    "SSDC-VR": "#CC79A7",
}
_AXES = {"evaluations": "gradient evaluations", "iterations": "iterations"}
_RESOLUTION = 1e-12


def floor(panel: dict[str, Any]) -> float:
    """F*: where the reference run ended. If that is missing or not the lowest objective seen, F*
    is the lowest, less a ten-thousandth of its distance from the start."""
    methods, reference = panel["methods"], panel.get("reference_objective")
    curves = [run["curve"]["objective"] for method in methods for run in method["runs"]]
    if reference is not None and reference < min(map(min, curves)) + _RESOLUTION / 2:
        return reference - _RESOLUTION
    searched = [value for method in methods for value in method["search"] if value is not None]
    lowest = min([*map(min, curves), *searched])
    return lowest - max(1e-4 * (curves[0][0] - lowest), _RESOLUTION)


def save_curves(path: Path, panels: list[dict[str, Any]], x: str, columns: int = 1) -> None:
    """One plot of F - F* for each panel, which has a `title` and `methods`."""
    rows = -(-len(panels) // columns)
    size = (8.5, 5.8) if len(panels) == 1 else (4.4 * columns, 3.1 * rows + 0.7)
    figure = Figure(figsize=size, layout="constrained")
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number)
        best = floor(panel)
        for method in panel["methods"]:
            _draw(axes, method, x, best)
        axes.set_title(panel["title"], fontsize=11, parse_math=False, wrap=False)
        axes.set(yscale="log", xlabel=_AXES[x], ylabel=f"F − F*   (F* = {best:.4f})")
        axes.grid(alpha=0.25)
        if x == "iterations":
            axes.set_xscale("symlog", linthresh=1)
            axes.set_xlim(left=0)
        else:
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    lines = [
        Line2D([], [], label=_label(m, len(panels)), **_style(m["name"]))
        for m in panels[0]["methods"]
    ]
    figure.legend(handles=lines, loc="outside lower center", ncols=4, frameon=False)
    with replacing(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(partial, format="png", dpi=110)


def _label(method: dict[str, Any], panels: int) -> str:
    lost = panels == 1 and all(run["diverged"] for run in method["runs"])
    return method["name"] + " (diverged)" * lost


def _style(name: str) -> dict[str, Any]:
    colour = _COLOURS.get(name) or _COLOURS[name.split()[0]]
    return {"color": colour, "linestyle": "--" if name.endswith("uniform") else "-", "lw": 1.6}


def _draw(axes: Any, method: dict[str, Any], x: str, best: float) -> None:
    curves = [run["curve"] for run in method["runs"] if not run["diverged"]]
    if not curves:
        return
    grid = curves[0][x]
    gaps = np.array([np.interp(grid, curve[x], curve["objective"]) for curve in curves]) - best
    style = _style(method["name"])
    axes.plot(grid, np.median(gaps, axis=0), **style)
    axes.fill_between(
        grid, gaps.min(axis=0), gaps.max(axis=0), color=style["color"], alpha=0.1, lw=0
    )
