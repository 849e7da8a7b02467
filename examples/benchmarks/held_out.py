"""`SparseClassifierCV` on new rows, beside cross-validated abess and scikit-learn's lasso."""

import functools
import statistics
import time
import warnings
from pathlib import Path
from typing import Any

import abess
import numpy as np
from sklearn import datasets
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from examples.benchmarks import harness, logistic
from examples.benchmarks.harness import Run, Runner, print_table
from torch_proxas.sklearn import SparseClassifier, SparseClassifierCV

# For each data set, the number of rows to train on. The others are held out.
ROWS = {
    "australian": 345,
    "breast cancer": 284,
    "digits": 600,
    "a9a": 1000,
    "SST-2": 600,
    "news20": 300,
}
METHODS = ("ours", "abess", "lasso")
_WORDS = 1500


@functools.cache
def load(folder: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    if name == "breast cancer":
        return datasets.load_breast_cancer(return_X_y=True)
    if name == "digits":
        x, digits = datasets.load_digits(return_X_y=True)
        return x, digits % 2
    if name == "SST-2":
        lines = Path(folder, "sst2", "train.tsv").read_text(encoding="utf-8").splitlines()[:4000]
        texts, labels = zip(*(line.split("\t") for line in lines), strict=True)
        words = CountVectorizer(binary=True, max_features=_WORDS).fit_transform(texts)
        return words.toarray().astype(float), np.array(labels, int)
    if name == "news20":
        x, groups = datasets.load_svmlight_file(str(Path(folder, "news20.bz2")))
        x, groups = x[groups <= 2], groups[groups <= 2]
        commonest = np.argsort(-x.getnnz(axis=0), kind="stable")[:_WORDS]
        return np.log1p(x[:, commonest].toarray()), (groups == 2) * 1
    x, y = logistic.load(folder, name)
    return x, (y > 0) * 1


def estimator(method: str, x: np.ndarray, seed: int) -> Any:
    """abess gets our numbers of non-zeros and our ridges, and the lasso as many strengths."""
    if method == "ours":
        return SparseClassifierCV(random_state=seed)
    if method == "abess":
        sizes = np.unique(np.geomspace(1, min(x.shape[1], len(x) // 2, 256), 16).round()).astype(
            int
        )
        # Its ridge multiplies the squares themselves, beside a summed loss.
        return abess.LogisticRegression(
            support_size=sizes, alpha=np.array([30, 10, 3, 1, 0.1]) / 2, cv=5
        )
    options = {
        "l1_ratios": [1],
        "solver": "liblinear",
        "intercept_scaling": 10,
        "random_state": seed,
    }
    strengths = np.geomspace(3e-3, 30, 20)
    return LogisticRegressionCV(
        Cs=strengths, scoring="neg_log_loss", use_legacy_attributes=False, **options
    )


def seconds_to_fit(model: Any, x: np.ndarray, y: np.ndarray) -> float:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        SparseClassifier(nonzeros=1).fit(
            np.eye(4), [0, 1, 0, 1]
        )  # The first fit loads much of torch.
        start = time.perf_counter()
        model.fit(x, y)
    return time.perf_counter() - start


def measure(run: Run) -> Run:
    x, y = load(run["data"], run["name"])
    x, new_x, y, new_y = train_test_split(
        x, y, train_size=ROWS[run["name"]], stratify=y, random_state=run["seed"]
    )
    varies = x.std(axis=0) > 0
    scaler = StandardScaler().fit(x[:, varies])
    x, new_x = scaler.transform(x[:, varies]), scaler.transform(new_x[:, varies])
    model = estimator("ours" if run["method"] == "grid" else run["method"], x, run["seed"])
    seconds = seconds_to_fit(model, x, y)
    if run["method"] == "grid":
        grid = [{key: [value] for key, value in own.items()} for own in model.cv_results_["params"]]
        search = GridSearchCV(
            SparseClassifier(random_state=run["seed"]), grid, scoring="neg_log_loss"
        )
        return {"points": len(grid), "ours": seconds, "grid": seconds_to_fit(search, x, y)}
    margins = (2 * new_y - 1) * (new_x @ np.ravel(model.coef_) + np.ravel(model.intercept_))
    return {
        "loss": np.logaddexp(0, -margins).mean(),
        "nonzeros": int(np.count_nonzero(model.coef_)),
        "seconds": seconds,
    }


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    runner = Runner(measure, args.out / "held_out.jsonl")
    runs = [{"data": str(args.data), "name": name, "method": m} for name in ROWS for m in METHODS]
    searched = {"data": str(args.data), "name": "australian", "method": "grid", "seed": 0}
    runner([searched, *({**run, "seed": seed} for run in reversed(runs) for seed in harness.SEEDS)])
    results, rows = iter(runner.seeded(runs)), []
    for name, count in ROWS.items():
        rows.append([name, f"{count} × {load(str(args.data), name)[0].shape[1]}"])
        for found in (next(results) for _ in METHODS):
            loss, nonzeros, seconds = (
                statistics.mean(own[key] for own in found) for key in found[0]
            )
            rows[-1].append(f"{loss:.3f}, {nonzeros:.0f}, {seconds:.1f} s")
    print_table(["log loss, non-zeros, time", "training data", *METHODS], rows)
    (grid,) = runner([searched])
    print("{points} points: {ours:.1f} s, and {grid:.0f} s under GridSearchCV".format(**grid))


if __name__ == "__main__":
    main()
