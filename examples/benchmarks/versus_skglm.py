"""Seconds to a given objective for MCP- and l1/2-logistic regression, beside skglm."""

import itertools
import statistics
import time
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import torch_proxas as px
from examples.benchmarks import harness, logistic
from examples.benchmarks.harness import Run, grid, print_table

LAM = 1e-3
PAIRS = {
    "MCP": (px.MCP(LAM, 30), penalties.MCPenalty(LAM, 30)),
    "l1/2": (px.LHalf(LAM), penalties.L0_5(LAM)),
}
LEVELS = (1e-2, 1e-3)
# Each side has two settings, each run afresh on growing budgets until one takes too long.
OURS = grid(lr=(1, 4), batch=(1024,))
THEIRS = grid(solver=("AndersonCD", "ProxNewton"))
BUDGETS = (1, 2, 4, 8, 16)
PATIENCE = 8

Solve = Callable[[Run, int, int], np.ndarray]
Point = tuple[float, float]


def points(
    solve: Solve, settings: list[Run], value: Callable[[np.ndarray], float], seeds: Sequence[int]
) -> list[Point]:
    """Median seconds and objective over the seeds, for each setting and budget."""
    found = []
    for setting in settings:
        for budget in BUDGETS:
            samples = []
            for seed in seeds:
                start = time.perf_counter()
                x = solve(setting, budget, seed)
                samples.append((time.perf_counter() - start, value(x)))
            seconds, objectives = zip(*samples, strict=True)
            found.append((statistics.median(seconds), statistics.median(objectives)))
            if found[-1][0] > PATIENCE:
                break
    return found


def compare(a: np.ndarray, y: np.ndarray, name: str, penalty: str) -> list[list[str]]:
    ours, theirs = PAIRS[penalty]
    by_column = np.asfortranarray(a)

    def proxas(setting: Run, passes: int, seed: int) -> np.ndarray:
        run = {"sampler": "shuffling", "decay": "cosine", "momentum": 0.9, "passes": passes}
        return logistic.sgd(a, y, ours, {**run, **setting, "seed": seed})

    def skglm(setting: Run, iterations: int, seed: int) -> np.ndarray:
        inner = {"max_epochs": 20} if setting["solver"] == "AndersonCD" else {"max_pn_iter": 2}
        # At 0 every l1/2 point is stationary, so only the fixed-point rule gets started.
        solver = getattr(solvers, setting["solver"])(
            max_iter=iterations,
            p0=a.shape[1],
            tol=1e-8,
            ws_strategy="fixpoint",
            fit_intercept=False,
            **inner,
        )
        return (
            GeneralizedLinearEstimator(datafits.Logistic(), theirs, solver)
            .fit(by_column, y)
            .coef_.ravel()
        )

    def value(x: np.ndarray) -> float:
        return logistic.objective(a, y, x, ours)

    results = {
        "torch_proxas": points(proxas, OURS, value, harness.SEEDS),
        # skglm is deterministic.
        "skglm": points(skglm, THEIRS, value, [0]),
    }
    best = min(objective for found in results.values() for _, objective in found)
    rows = []
    for side, found in results.items():
        times = [[t for t, objective in found if objective <= best + gap] for gap in LEVELS]
        cells = [f"{min(reached):.2f}" if reached else "not reached" for reached in times]
        rows.append(
            [name, penalty, side, *cells, f"{min(objective for _, objective in found):.5f}"]
        )
    return rows


def main() -> None:
    folder = str(harness.parser(__doc__).parse_args().data)
    warnings.filterwarnings("ignore", module="skglm")
    torch.set_num_threads(1)
    with threadpool_limits(1):
        rows = []
        for name, penalty in tqdm(list(itertools.product(("ijcnn1", "covtype"), PAIRS))):
            a, y = logistic.load(folder, name)
            if name == "ijcnn1":
                compare(a[:1024], y[:1024], name, penalty)  # Compilation is not timed.
            rows += compare(a, y, name, penalty)
    header = ["data", "penalty", "solver", *(f"seconds to best + {gap:g}" for gap in LEVELS)]
    print_table([*header, "lowest F"], rows)


if __name__ == "__main__":
    main()
