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
        group, total = self._hook.groups[0], sum(self._sizes.values())
        position, length = group.progress.ramp
        count = sum(self._sizes[name] for name in self.pruned)
        return "\n".join(
            [
                f"{group['prox']!r} on {count:,} of {total:,} parameters; "
                f"{group.progress.steps_taken} steps taken, at the target from step "
                f"{max(group.progress.steps_taken + length - position + 1, 1)}",
                "pruned:",
                *_lines({name: self._details.get(name, "") for name in self.pruned}),
                "spared:",
                *_lines(self.spared),
            ]
        )


def _lines(remarks: dict[str, str]) -> list[str]:
    by_remark = defaultdict(list)
    for name, remark in remarks.items():
        by_remark[remark].append(name)
    return [
        f"  {name}: {remark}".removesuffix(": ")
        for remark, names in sorted(by_remark.items(), key=lambda item: item[0] == VECTOR)
        for name in folded(names)
    ]
