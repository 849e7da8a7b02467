"""Score paths on held-out examples, and choose among them."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ..prox import L1
from ._paths import Path, counts_for, path_for
from ._problem import Problem, losses
from ._task import Task

# A path ends once so many points in a row have not improved on its best.
_PATIENCE = 4
_RELAX, _STANDARD_ERRORS = 0.25, 2


class Tried(NamedTuple):
    path: Path
    # By point, ridge and fold, the held-out log loss and the number of non-zeros.
    losses: np.ndarray
    nonzeros: np.ndarray

    @property
    def best(self) -> tuple[int, int]:
        """The point and the ridge."""
        return divmod(int(self.losses.mean(axis=2).argmin()), len(self.path.ridges))

    def results(self) -> dict[str, np.ndarray]:
        return {
            "params": np.array(self.path.params(), object),
            "mean_test_score": -self.losses.mean(axis=2).ravel(),
            "std_test_score": self.losses.std(axis=2).ravel(),
        }


class Search(NamedTuple):
    tried: list[Tried]
    # Those of them whose best settings give the sparsity, and the final model.
    walked: Tried
    chosen: Tried

    @classmethod
    def along(cls, only: Tried) -> Self:
        return cls([only], only, only)


class Folds(NamedTuple):
    task: Task
    # For each fold, how often each example counts in training, and in the score. So no fold needs
    # a copy of the data.
    counts: list[list[np.ndarray]]
    tol: float
    loops: int
    seed: int

    def tried(self, path: Path) -> Tried:
        runs = [self._scores(path, *pair) for pair in self.counts]
        rows: list[np.ndarray] = []
        for scores in zip(*runs, strict=True):
            rows.append(np.stack(scores, axis=-1))
            best = np.argmin([row[0].mean(axis=1).min() for row in rows])
            if len(rows) - max(int(best), path.least) > _PATIENCE:
                break
        return Tried(path._replace(points=path.points[: len(rows)]), *np.stack(rows, axis=1))

    def _scores(
        self, path: Path, training: np.ndarray, held_out: np.ndarray
    ) -> Iterator[np.ndarray]:
        """At each point, each ridge's held-out loss, and below that its number of non-zeros."""
        own = self.task.problem(training, is_counted=path.is_counted)
        judge, shares = own.with_ridge(0), self.task.shares(held_out)
        for found in path.solutions(own, self.tol, self.loops, self.seed):
            scores = [losses(judge.logits(x), judge.targets) @ shares / judge.n for x in found]
            yield np.array([scores, [np.count_nonzero(x[:, :-1]) for x in found]])


def default_search(problem: Problem, ridges: list[float], folds: Folds) -> Search:
    """With a ridge, a dense model often scores best. So the plain lasso decides how dense."""
    lasso = folds.tried(path_for(problem, L1, [0.0]))
    relaxed = folds.tried(Path([lasso.path.points[lasso.best[0]]], ridges, relax=_RELAX))
    most = round(lasso.nonzeros[lasso.best].mean())
    counted = folds.tried(Path(counts_for(problem, most), ridges, least=0))
    # A search for the best subset is unstable, so a small lead of its best score is often luck.
    gains = relaxed.losses[relaxed.best] - counted.losses[counted.best]
    error = gains.std() / max(len(gains) - 1, 1) ** 0.5
    if gains.mean() > _STANDARD_ERRORS * error:
        return Search([lasso, relaxed, counted], counted, counted)
    return Search([lasso, relaxed, counted], lasso, relaxed)
