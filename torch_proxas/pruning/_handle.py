"""What `sparsify` returns."""

import re
from collections import Counter, defaultdict

from ..optim._hook import ProxHandle
from ._choice import VECTOR


class Sparsified(ProxHandle):
    pruned: tuple[str, ...]
    spared: dict[str, str]
    _sizes: dict[str, int]
    # For some pruned weights, how much of them goes.
    _details: dict[str, str]

    def __repr__(self) -> str:
        group, total = self._hook.groups[0], sum(self._sizes.values())
        position, length = group.ramp
        count = sum(self._sizes[name] for name in self.pruned)
        return "\n".join(
            [
                f"{group['prox']!r} on {count:,} of {total:,} parameters; "
                f"{group.steps_taken} steps taken, at the target from step "
                f"{max(group.steps_taken + length - position + 1, 1)}",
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


def folded(names: list[str]) -> list[str]:
    """Long lists stay readable: names that differ only in their block's number share a line."""
    if len(names) <= 24:
        return names
    patterns = [re.sub(r"(?<=\.)\d+(?=\.)", "*", name) for name in names]
    counts, first = Counter(patterns), dict(zip(reversed(patterns), reversed(names), strict=True))
    return [first[key] if count == 1 else f"{key} ({count})" for key, count in counts.items()]
