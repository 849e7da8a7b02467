"""What `sparsify` returns."""

from collections import defaultdict

from ..optim._hook._handle import ProxHandle
from ._model._access import folded
from ._model._choice import VECTOR


class Sparsified(ProxHandle):
    pruned: tuple[str, ...]
    spared: dict[str, str]
    _sizes: dict[str, int]
    # For some pruned weights, how much of them goes.
    _details: dict[str, str]

    def __repr__(self) -> str:
        groups, total = self._hook.groups, sum(self._sizes.values())
        targets = ", ".join(dict.fromkeys(repr(group["prox"]) for group in groups))
        taken = groups[0].progress.steps_taken
        left = max(length - position for position, length in (g.progress.ramp for g in groups))
        # A checkpoint may have brought other targets, so they are read from the groups.
        several = groups if len(groups) > 1 else []
        remarks = {name: repr(group["prox"]) for group in several for name in group["param_names"]}
        remarks.update(
            {name: text for name, text in self._details.items() if text.endswith("outputs")}
        )
        count = sum(self._sizes[name] for name in self.pruned)
        return "\n".join(
            [
                f"{targets} on {count:,} of {total:,} parameters; "
                f"{taken} steps taken, at the target from step {max(taken + left + 1, 1)}",
                "pruned:",
                *remark_lines({name: remarks.get(name, "") for name in self.pruned}),
                "spared:",
                *remark_lines(self.spared),
            ]
        )


def remark_lines(remarks: dict[str, str]) -> list[str]:
    by_remark = defaultdict(list)
    for name, remark in remarks.items():
        by_remark[remark].append(name)
    return [
        f"  {name}: {remark}".removesuffix(": ")
        for remark, names in sorted(by_remark.items(), key=lambda item: item[0] == VECTOR)
        for name in folded(names)
    ]
