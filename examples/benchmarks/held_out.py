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
# abess chooses by the area under the ROC curve unless it is told otherwise.
_ABESS_SCORES = {"abess": "roc_auc", "abess by log loss": "test_loss"}
METHODS = ("ours", *_ABESS_SCORES, "lasso")
# The methods differ by less than the splits do, so three would not tell them apart.
SPLITS = range(10)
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
    if method in _ABESS_SCORES:
        sizes = np.geomspace(1, min(x.shape[1], len(x) // 2, 256), 16).round().astype(int)
        # Its ridge multiplies the squares themselves, beside a summed loss.
        ridges = np.array([30, 10, 3, 1, 0.1]) / 2
        return abess.LogisticRegression(
            support_size=np.unique(sizes), alpha=ridges, cv=5, cv_score=_ABESS_SCORES[method]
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
        # The first fit loads much of torch.
        SparseClassifier(nonzeros=1).fit(np.eye(4), [0, 1, 0, 1])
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


def means(results: list[Run]) -> str:
    loss, nonzeros, seconds = (statistics.mean(own[key] for own in results) for key in results[0])
    return f"{loss:.3f}, {nonzeros:.0f}, {seconds:.1f} s"


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    runner = Runner(measure, args.out / "held_out.jsonl")
    base = {"data": str(args.data)}
    runs = {
        (name, method): [{**base, "name": name, "method": method, "seed": seed} for seed in SPLITS]
        for name in ROWS
        for method in METHODS
    }
    searched = {**base, "name": "australian", "method": "grid", "seed": 0}
    runner([searched, *(run for own in runs.values() for run in own)])
    rows = []
    for name, count in ROWS.items():
        found = [runner(runs[name, method]) for method in METHODS]
        gaps = [
            ours["loss"] - lasso["loss"] for ours, lasso in zip(found[0], found[-1], strict=True)
        ]
        gap = f"{statistics.mean(gaps):+.4f} ± {statistics.stdev(gaps) / len(gaps) ** 0.5:.4f}"
        shape = f"{count} × {load(str(args.data), name)[0].shape[1]}"
        rows.append([name, shape, *map(means, found), gap])
    print_table(["data", "training data", *METHODS, "ours − lasso"], rows)
    (grid,) = runner([searched])
    print("{points} points: {ours:.1f} s, and {grid:.0f} s under GridSearchCV".format(**grid))


if __name__ == "__main__":
    main()
