"""Numbers as tables spell them: with a decimal point or comma, separators, signs and units."""

import math
import re
from collections.abc import Iterable

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "?", "-", "\\n"}
_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "'": "", "’": "", "\u202f": " ", **dict.fromkeys("$€£¥", "")}
)
_GROUPED = r"[-+]?(\d+|[1-9]\d{0,2}([ %s]\d{3})+|(?=%s\d))(%s\d*)?([eE][-+]?\d+)?"
_FORMS = {
    ".": re.compile(_GROUPED % (",", r"\.", r"\.")),
    ",": re.compile(_GROUPED % (".", ",", ",")),
}


def number_in(cell: str, mark: str) -> float | None:
    """With this decimal mark. NaN if the cell is empty, and None if it holds no number."""
    if cell.casefold() in MISSING:
        return math.nan
    text = cell.translate(_SIGNS).strip()
    text = f"-{text[1:-1].strip()}" if text[:1] + text[-1:] == "()" else text
    text, unit = (text[:-1].strip(), 100) if text.endswith("%") else (text, 1)
    if not _FORMS[mark].fullmatch(text):
        return None
    plain = text.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", ".")
    return value / unit if math.isfinite(value := float(plain)) else None


def marks_shown_by(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that are a number under only one."""
    found: set[str] = set()
    for cell in (cell for cell in cells if "," in cell or "." in cell):
        marks = [mark for mark in _FORMS if number_in(cell, mark) is not None]
        found.update(marks * (len(marks) == 1))
    return found
