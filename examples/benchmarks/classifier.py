"""`SparseClassifier` beside liblinear's lasso, abess's subsets and skglm's penalties."""

import functools
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import abess
import numpy as np
import scipy.sparse
import torch
from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import torch_proxas as px
from examples.benchmarks import harness, logistic, news20
from examples.benchmarks.harness import print_table
from torch_proxas.sklearn import SparseClassifier, _penalised

NONZEROS = {"ijcnn1": (3, 6, 12), "a9a": (5, 10, 20), "w8a": (10, 20, 40), "covtype": (5, 10, 20)}
LAM = 1e-3
PENALTIES = {
    "MCP": (px.MCP(LAM, 30), penalties.MCPenalty(LAM, 30)),
    "l1/2": (px.LHalf(LAM), penalties.L0_5(LAM)),
}
# skglm runs each solver afresh with ever more iterations, until it converges or takes this long.
SOLVERS = {"AndersonCD": {"max_epochs": 50}, "ProxNewton": {"max_pn_iter": 5}}
ITERATIONS, PATIENCE = (2, 8, 32), 10


def standardised(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    a, y = logistic.load(str(folder), name)
    return StandardScaler().fit_transform(a), y


def logits(model: Any, a: Any) -> np.ndarray:
    return a @ np.ravel(model.coef_) + np.ravel(model.intercept_)


def objective(model: Any, a: Any, y: np.ndarray, penalty: px.Penalty | None = None) -> float:
    price = 0 if penalty is None else float(penalty.value(torch.tensor(model.coef_)))
    return float(np.logaddexp(0, -y * logits(model, a)).mean()) + price


def fitted(model: Any, a: Any, y: np.ndarray) -> tuple[Any, float]:
    start = time.perf_counter()
    return model.fit(a, y), time.perf_counter() - start


def cells(fits: Sequence[tuple[Any, float]], value: Callable[[Any], float]) -> list[str]:
    """The median value, with the worst if that differs; and the median seconds."""
    values = [value(model) for model, _ in fits]
    middle, worst = f"{statistics.median(values):.4f}", f"{max(values):.4f}"
    seconds = statistics.median(seconds for _, seconds in fits)
    return [middle + f" ({worst})" * (worst != middle), f"{seconds:.1f}"]


def subset_fits(a: Any, y: np.ndarray, k: int, repeats: int) -> tuple[list[Any], list[Any]]:
    """Ours and abess's, in turns. abess is deterministic, and is repeated only for its time."""
    ours, theirs, dense = [], [], a.toarray() if scipy.sparse.issparse(a) else a
    for seed in harness.SEEDS:
        ours.append(fitted(SparseClassifier(nonzeros=k, random_state=seed), a, y))
        if len(theirs) < repeats:
            theirs.append(fitted(abess.LogisticRegression(support_size=[k]), dense, (y > 0) * 1))
    return ours, theirs


def print_subsets(folder: Path) -> None:
    rows = []
    for name, sizes in NONZEROS.items():
        a, y = standardised(folder, name)
        for k in sizes:
            sides = subset_fits(a, y, k, repeats=3 if name == "covtype" else 1)
            loss = functools.partial(objective, a=a, y=y)
            rows.append([name, k, *(cell for fits in sides for cell in cells(fits, loss))])
    print_table(["data", "k", "our loss", "seconds", "abess's loss", "seconds"], rows)


def skglm_fit(a: np.ndarray, y: np.ndarray, name: str) -> tuple[Any, float]:
    """The run with the lowest objective."""
    ours, theirs = PENALTIES[name]
    by_column, fits = np.asfortranarray(a), []
    for kind, inner in SOLVERS.items():
        for iterations in ITERATIONS:
            # At 0 every l1/2 point is stationary, so only the fixed-point rule gets started.
            options = {"p0": a.shape[1], "tol": 1e-6, "ws_strategy": "fixpoint", **inner}
            solver = getattr(solvers, kind)(max_iter=iterations, **options)
            model = GeneralizedLinearEstimator(datafits.Logistic(), theirs, solver)
            fits.append(fitted(model, by_column, y))
            if fits[-1][1] > PATIENCE or model.n_iter_ < iterations:
                break
    return min(fits, key=lambda fit: round(objective(fit[0], a, y, ours), 5))


def print_penalties(folder: Path) -> None:
    rows = []
    for data in NONZEROS:
        a, y = standardised(folder, data)
        for name, (penalty, _) in PENALTIES.items():
            if len(rows) < len(PENALTIES):
                skglm_fit(a[:1024], y[:1024], name)  # Compilation is not timed.
            models = (SparseClassifier(penalty, random_state=seed) for seed in harness.SEEDS)
            sides = [fitted(model, a, y) for model in models], [skglm_fit(a, y, name)]
            value = functools.partial(objective, a=a, y=y, penalty=penalty)
            rows.append([data, name, *(cell for fits in sides for cell in cells(fits, value))])
    print_table(["data", "penalty", "our F", "seconds", "skglm's F", "seconds"], rows)


def print_lasso(folder: Path) -> None:
    """liblinear gets the loosest tolerance that comes within 1e-5 of our objective."""
    rows = []
    for name in NONZEROS:
        a, y = standardised(folder, name)
        value = functools.partial(objective, a=a, y=y, penalty=px.L1(LAM))
        ours = [
            fitted(SparseClassifier(px.L1(LAM), random_state=seed), a, y) for seed in harness.SEEDS
        ]
        options = {
            "l1_ratio": 1,
            "C": 1 / (LAM * len(y)),
            "solver": "liblinear",
            "intercept_scaling": 100,
        }
        for tol in (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5):
            theirs = [fitted(LogisticRegression(tol=tol, random_state=0, **options), a, y)]
            if value(theirs[0][0]) < value(ours[0][0]) + 1e-5:
                break
        theirs += [fitted(theirs[0][0], a, y) for _ in harness.SEEDS[1:]]
        own, other = (statistics.median(seconds for _, seconds in fits) for fits in (ours, theirs))
        share = share_of_sarah(ours[0][0], a, y)
        rows.append(
            [
                name,
                f"{value(ours[0][0]):.5f}",
                f"{own:.2f}",
                f"{other:.2f}",
                f"{own / other:.2f}",
                f"{share:.0%}",
            ]
        )
    print_table(["data", "our F", "seconds", "liblinear's", "ratio", "SARAH's share"], rows)


def share_of_sarah(model: Any, a: np.ndarray, y: np.ndarray) -> float:
    spent, descend = [], _penalised.descend

    def timed(*arguments: Any) -> Any:
        start, fit = time.perf_counter(), descend(*arguments)
        spent.append(time.perf_counter() - start)
        return fit

    with mock.patch.object(_penalised, "descend", timed):
        seconds = fitted(model, a, y)[1]
    return sum(spent) / seconds


def print_wide(folder: Path) -> None:
    """A part of news20, which abess can take as a dense array: it is far slower on sparse data."""
    (a, y), n, rows = news20.load(folder), 4000, []
    a = a[:, np.sort(np.argsort(-a[:n].getnnz(axis=0), kind="stable")[:10_000])]
    train, held_out = (a[:n], y[:n]), (a[n:], y[n:])
    for k in (20, 200):
        for side, fits in zip(("ours", "abess"), subset_fits(*train, k, repeats=1), strict=True):
            hits = [np.mean((logits(m, held_out[0]) > 0) == (held_out[1] > 0)) for m, _ in fits]
            loss = functools.partial(objective, a=train[0], y=train[1])
            rows.append([k, side, *cells(fits, loss), f"{100 * statistics.median(hits):.1f}"])
    print_table(["news20, k", "solver", "training loss", "seconds", "held-out accuracy, %"], rows)


def main() -> None:
    tables = {
        "lasso": print_lasso,
        "subsets": print_subsets,
        "penalties": print_penalties,
        "wide": print_wide,
    }
    parser = harness.parser(__doc__)
    parser.add_argument("--table", choices=tables, help="default: all")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="skglm")
    torch.set_num_threads(1)
    # The first optimizer of a process loads much of torch.
    SparseClassifier(nonzeros=1).fit(np.eye(4), [0, 1, 0, 1])
    with threadpool_limits(1):
        for name in [args.table] if args.table else tables:
            tables[name](args.data)


if __name__ == "__main__":
    main()
