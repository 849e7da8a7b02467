"""F - F* of l1-logistic regression after 15 passes, under each sampler."""

import statistics

from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import torch_proxas as px
from examples.benchmarks import harness, logistic
from examples.benchmarks.harness import Run, Runner, grid, print_table

PENALTY = px.L1(1e-4)
SAMPLERS = ("uniform", "independent", "shuffling", "adaptive")
RATES = {"ijcnn1": (2.8, 4, 5.6, 8), "w8a": (8, 16, 32, 64), "a9a": (1, 2, 2.8, 4)}


def train(run: Run) -> Run:
    a, y = logistic.load(run["data"], run["name"])
    with threadpool_limits(1):
        if run["sampler"] is None:
            strength = 1 / (len(y) * PENALTY.lam)
            exact = LogisticRegression(
                C=strength,
                l1_ratio=1,
                solver="liblinear",
                fit_intercept=False,
                tol=1e-7,
                max_iter=1000,
                random_state=0,
            )
            x = exact.fit(a, y).coef_[0]
        else:
            x = logistic.sgd(a, y, PENALTY, run)
    return {"objective": logistic.objective(a, y, x, PENALTY)}


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    runner = Runner(train, args.out / "sampling_linear.jsonl")
    cells: dict[tuple[str, str], list[str]] = {}
    for name, rates in RATES.items():
        base = {"data": str(args.data), "name": name, "batch": 64, "passes": 15}
        optimum = runner([{**base, "sampler": None}])[0]["objective"]
        for settings in grid(decay=tuple(logistic.DECAYS), sampler=SAMPLERS):
            run = {**base, **settings}
            best = runner.best(run, grid(lr=rates), lambda result: result["objective"])
            (results,) = runner.seeded([{**run, **best}])
            gap = statistics.mean(result["objective"] for result in results) - optimum
            cells.setdefault(tuple(settings.values()), []).append(f"{gap:.1e} (lr {best['lr']})")
    print_table(["decay", "sampler", *RATES], [[*key, *row] for key, row in cells.items()])


if __name__ == "__main__":
    main()
