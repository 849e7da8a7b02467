"""The labels of a file, which may be numbers or words, and their two classes."""

from collections.abc import Sequence

import numpy as np

Label = float | str
# The negative class, then the positive one.
Classes = tuple[Label, Label]


class Labels:
    """Gives each distinct label a code, and remembers the line where each word first stood."""

    def __init__(self, known: Sequence[Label]) -> None:
        self._codes = {label: code for code, label in enumerate(known)}
        self._lines: dict[str, int] = {}

    def __contains__(self, label: Label) -> bool:
        return label in self._codes

    def __len__(self) -> int:
        return len(self._codes)

    def code(self, label: Label, line: int = 0) -> int:
        if isinstance(label, str):
            self._lines.setdefault(label, line)
        return self._codes.setdefault(label, len(self._codes))

    def codes(self, numbers: np.ndarray) -> np.ndarray:
        values, positions = np.unique(numbers, return_inverse=True)
        return np.array([self.code(value) for value in values.tolist()], dtype=int)[positions]

    def classes(self) -> Classes:
        """Numbers by size, and then words in the order of the alphabet."""
        found = sorted(self._codes, key=_order)
        if len(found) == 1:
            raise ValueError(f"every label is {shown(found)}; a binary task needs two classes")
        if len(found) > 2 and 0 < len(self._lines) < len(found):
            word, line = min(self._lines.items(), key=lambda item: item[1])
            raise ValueError(
                f"line {line}: the label {word[:40]!r} is not a number, as others are; "
                "correct it, or put # before a line that is no example"
            )
        if len(found) > 2:
            where = f"line {sorted(self._lines.values())[2]}: " if self._lines else ""
            raise ValueError(
                f"{where}multiclass or regression data, with {len(found)} labels ({shown(found)}); "
                "relabel it to two classes"
            )
        return plain(found[0]), plain(found[1])

    def signs(self, codes: np.ndarray, classes: Classes) -> np.ndarray:
        if others := [label for label in self._codes if label not in classes]:
            raise ValueError(
                f"it has labels ({shown(others)}) beside the model's two ({shown(classes)}); "
                "label all files alike"
            )
        return np.where(codes == self._codes[classes[1]], 1.0, -1.0)


def plain(label: Label) -> Label:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def shown(labels: Sequence[Label]) -> str:
    return ", ".join(repr(plain(label))[:40] for label in labels[:5]) + ", ..." * (len(labels) > 5)


def _order(label: Label) -> tuple[float, str, str]:
    return (np.inf, label.casefold(), label) if isinstance(label, str) else (label, "", "")
