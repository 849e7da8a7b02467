"""F - F* of l1-logistic regression: SARAH with lr="auto" beside tuned SGD and SAGA."""

import statistics
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import torch_proxas as px
from examples.benchmarks import harness, logistic
from examples.benchmarks.harness import Run, Runner, grid, print_table

PENALTY = px.L1(1e-4)
# SGD's steps, as multiples of one over the mean smoothness of the examples.
FACTORS = (0.3, 1, 3, 10, 30, 100, 300, 1000)
SAMPLERS = {
    "reshuffling by curvature": "curvature",
    "plain shuffling": "shuffling",
    "independent, by curvature": "independent curvature",
    "independent, equal scores": "independent",
}


def saga(a: np.ndarray, y: np.ndarray, run: Run) -> np.ndarray:
    warnings.simplefilter("ignore", ConvergenceWarning)
    options = {"solver": "saga", "tol": 0, "max_iter": run["passes"], "random_state": run["seed"]}
    strength = 1 / (len(y) * PENALTY.lam)
    model = LogisticRegression(C=strength, l1_ratio=1, fit_intercept=False, **options)
    return model.fit(a, y).coef_[0]


def train(run: Run) -> Run:
    a, y = logistic.load(run["data"], run["name"])
    with threadpool_limits(1), np.errstate(all="ignore"):
        if run["method"] == "optimum":
            return {"objective": logistic.l1_optimum(a, y, PENALTY.lam)}
        if run["method"] == "SGD":
            lr = run["factor"] * 4 * len(y) / np.vdot(a, a)
            batch = max(64, len(y) // 1000)
            x = logistic.sgd(a, y, PENALTY, {**run, "lr": lr, "batch": batch, "decay": "cosine"})
        else:
            x = (
                saga(a, y, run)
                if run["method"] == "SAGA"
                else logistic.self_tuned(a, y, PENALTY, run)
            )
    return {"objective": logistic.objective(a, y, x, PENALTY)}


def gap(results: list[Run], optimum: float) -> str:
    """The median, and in brackets the worst seed."""
    gaps = [max(result["objective"] - optimum, 1e-15) for result in results]
    return f"{statistics.median(gaps):.0e} ({max(gaps):.0e})"


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    runner, methods, samplers = Runner(train, args.out / "self_tuned.jsonl"), [], []
    for name in logistic.FILES:
        base = {"data": str(args.data), "name": name, "passes": 100 if name == "australian" else 20}
        optimum = runner([{**base, "method": "optimum"}])[0]["objective"]
        sgd = {**base, "method": "SGD", "sampler": "shuffling"}
        sgd |= runner.best(sgd, grid(factor=FACTORS), lambda result: result["objective"])
        ours = [{**base, "method": "SARAH", "sampler": kind} for kind in SAMPLERS.values()]
        runs = [sgd, {**base, "method": "SAGA"}, *ours]
        gaps = [gap(results, optimum) for results in runner.seeded(runs)]
        methods.append([name, *gaps[:3], sgd["factor"]])
        samplers.append([name, *gaps[3:]])
    print_table(["data", "tuned SGD", "SAGA", "self-tuned SARAH", "SGD's factor"], methods)
    print_table(["self-tuned SARAH", *list(SAMPLERS)[1:]], samplers)


if __name__ == "__main__":
    main()
