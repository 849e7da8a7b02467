"""The time and peak memory of `SparseClassifier` on all of news20."""

import resource
import time
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file

from examples.benchmarks import harness
from torch_proxas.sklearn import SparseClassifier


def load(folder: Path, *, is_binary: bool = True) -> tuple[Any, np.ndarray]:
    """Shuffled. The two classes are the first ten newsgroups and the other ten."""
    a, groups = load_svmlight_file(str(folder / "news20.bz2"))
    order = np.random.default_rng(0).permutation(len(groups))
    return a[order], np.where(groups[order] <= 10, 1.0, -1.0) if is_binary else groups[order]


def main() -> None:
    folder, rows = harness.parser(__doc__).parse_args().data, []
    for name, options in {
        "defaults": {},
        "nonzeros=200": {"nonzeros": 200},
        "20 classes": {},
    }.items():
        a, y = load(folder, is_binary=name != "20 classes")
        start = time.perf_counter()
        model = SparseClassifier(random_state=0, **options).fit(a, y)
        seconds = time.perf_counter() - start
        # Linux counts in KiB.
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
        rows.append([name, np.count_nonzero(model.coef_), f"{seconds:.0f}", f"{peak:.0f}"])
    harness.print_table(["news20", "non-zeros", "seconds", "peak of the process, MB"], rows)


if __name__ == "__main__":
    main()
