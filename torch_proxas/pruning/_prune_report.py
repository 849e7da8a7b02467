"""What `prune` returns."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

from ._assignment import Assignment
from ._calibration._distillation import Outcome
from ._calibration._sites import is_stack
from ._handle import remark_lines
from ._methods._calibrated import Fit
from ._model._survey import Entry


class _Row(NamedTuple):
    name: str
    size: int
    zeros: int
    # Of the layer's outputs after the first stage, relative to their size in the dense model.
    error: float | None
    remark: str


@dataclass(frozen=True, repr=False)
class PruneReport:
    pruned: tuple[str, ...]
    spared: dict[str, str]
    _rows: tuple[_Row, ...]
    _summary: tuple[str, ...]

    @classmethod
    def of(
        cls,
        entries: list[Entry],
        assignment: Assignment,
        fits: dict[str, Fit],
        examples: int,
        written: int,
        outcome: Outcome | None,
    ) -> Self:
        rows = []
        for entry in (entry for entry in entries if entry.name in fits):
            fit, size = fits[entry.name], entry.param.numel()
            error = (
                math.sqrt(fit.squared_error / fit.squared_output) if fit.squared_output else None
            )
            remarks = [
                assignment.pruned.get(entry.name, "loses only inputs"),
                *_warnings(entry, fit),
            ]
            zeros = size - int(entry.param.count_nonzero())
            rows.append(_Row(entry.name, size, zeros, error, "; ".join(filter(None, remarks))))
        zeros, size = sum(row.zeros for row in rows), sum(row.size for row in rows)
        count = f"{zeros:,} of {size:,} weights are zero ({zeros / size:.2%})"
        more = f" and {written:,} that the model wrote" * bool(written)
        summary = [f"{count}, from {examples:,} examples{more}"]
        if outcome is not None:
            verdict = "kept" if outcome.is_kept else "dropped"
            summary.append(
                f"second stage {verdict}: on held-out examples, the distance from the dense model "
                f"went from {outcome.before:.4g} to {outcome.after:.4g}"
            )
        return cls(tuple(assignment.pruned), assignment.spared, tuple(rows), tuple(summary))

    def __repr__(self) -> str:
        width = max(len("weight"), *(len(row.name) for row in self._rows))
        lines = [*self._summary, f"{'weight':<{width}}  {'sparsity':>8}  {'error':>7}"]
        for name, size, zeros, error, remark in self._rows:
            shown = "" if error is None else f"{error:.1%}"
            lines.append(f"{name:<{width}}  {zeros / size:>8.2%}  {shown:>7}  {remark}".rstrip())
        return "\n".join([*lines, "spared:", *remark_lines(self.spared)])


def _warnings(entry: Entry, fit: Fit) -> list[str]:
    def which(matrices: tuple[int, ...]) -> str:
        numbers = ", ".join(map(str, sorted(set(matrices))))
        return f" expert {numbers}" if is_stack(entry) else " it"

    found = []
    if fit.unseen:
        found.append(f"no example reached{which(fit.unseen)} in a product, so magnitude decided")
    if fit.scarce:
        found.append(f"few examples reached{which(fit.scarce)}, so it leans on magnitude")
    return found
