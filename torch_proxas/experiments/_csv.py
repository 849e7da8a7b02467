"""Read a CSV or TSV file into named columns of text, however a spreadsheet has saved it."""

import csv
import difflib
import itertools
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from .._core._text import opened_text

_DELIMITERS = ",;\t|"
# The header must be among the first lines, and so many rows after it show its delimiter.
_HEAD, _SAMPLE = 200, 50
MOST_CELLS = 1 << 24


class Table(NamedTuple):
    columns: dict[str, list[str]]
    # For each row, its line in the file.
    lines: list[int]
    delimiter: str

    def named(self, name: str) -> str:
        """The column's name as the header has it."""
        found = [own for own in self.columns if folded(own) == folded(name)]
        if name in self.columns or len(found) == 1:
            return name if name in self.columns else found[0]
        raise ValueError(_no_column(name, self.columns))


def folded(name: str) -> str:
    return _tidy(name).casefold()


def read_table(path: Path, names: list[str]) -> Table:
    """The header is the first row that has one of these names."""
    if path.is_dir() or not path.exists():
        raise FileNotFoundError(f"{path} is not a file; give a CSV or TSV file")
    try:
        return _read(path, names, "utf-8-sig")
    except UnicodeDecodeError:
        warnings.warn(f"{path} is not in UTF-8, so it is read as Windows-1252", stacklevel=1)
        return _read(path, names, "cp1252")


def _read(path: Path, names: list[str], encoding: str) -> Table:
    with opened_text(path, "strict" if encoding != "cp1252" else "replace", encoding) as text:
        head = list(itertools.islice(text, _HEAD))
        delimiter, start = _header_in(head, names)
        rows = _rows(itertools.chain(head[start:], text), delimiter, start)
        header = next(rows)[1]
        lines, cells = [], list[list[str]]()
        width = max(i for i, name in enumerate(header) if name) + 1
        for line, row in rows:
            if row == header:
                continue
            if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row):
                raise ValueError(f"a quote that ends in line {line} holds a whole row; remove it")
            if len(row) < width or any(row[width:]):
                raise ValueError(
                    f"line {line} has {len(row)} cells, and the header has {width}; name every "
                    f"column, complete the row, and put quotes around cells that hold {delimiter!r}"
                )
            lines.append(line)
            cells.append(row[:width])
            if len(cells) * width > MOST_CELLS:
                raise ValueError(
                    f"it has over {MOST_CELLS:,} cells; take a sample, or use LIBSVM's format"
                )
    if not cells:
        raise ValueError("it has a header, but no rows")
    columns = [
        (name or f"column {number}", list(own))
        for number, (name, own) in enumerate(zip(header, zip(*cells, strict=True), strict=False), 1)
        if name or any(own)
    ]
    if twice := [name for name, n in Counter(name for name, _ in columns).items() if n > 1]:
        raise ValueError(f"two columns are called {twice[0]!r}; rename one")
    return Table(dict(columns), lines, delimiter)


def _rows(lines: Iterable[str], delimiter: str, before: int) -> Iterator[tuple[int, list[str]]]:
    """Those that are not empty, each with the number of its last line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := list(map(_tidy, row))):
                yield before + reader.line_num, cells
    except csv.Error as error:
        raise ValueError(
            f"line {before + reader.line_num}: {error}; is a quote left open?"
        ) from None


def _header_in(head: list[str], names: list[str]) -> tuple[str, int]:
    """The delimiter, and the lines before the header. A title may name the label too, but the
    header has more cells filled, and the rows after it are as wide."""
    wanted, found, seen = set(map(folded, names)), [], list[str]()
    for delimiter in _DELIMITERS:
        rows = list(_rows(head, delimiter, 0))
        seen = max([seen, *([cell for cell in row if cell] for _, row in rows[:5])], key=len)
        for number, (_, row) in enumerate(rows):
            if len(row) > 1 and not wanted.isdisjoint(map(folded, row)):
                later = [len(own) == len(row) for _, own in rows[number + 1 : number + 1 + _SAMPLE]]
                start = rows[number - 1][0] if number else 0
                fit = 2 * sum(later) >= len(later) > 0, min(sum(map(bool, row)), 2), -number
                found.append((fit, delimiter, start))
    if not found:
        raise ValueError(_no_column(names[0], seen))
    return max(found)[1:]


def _no_column(name: str, names: Iterable[str]) -> str:
    names = list(names)
    close = difflib.get_close_matches(name, names, 1)
    listed = ", ".join(repr(own[:30]) for own in names[:8]) + ", ..." * (len(names) > 8)
    advice = f"did you mean {close[0]!r}?" if close else f"its first row has {listed or 'nothing'}"
    return f"no single column is called {name!r}; {advice}"


def _tidy(cell: str) -> str:
    """Without what cannot be seen: spaces around it, and another spelling of the same letters."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.replace("\xa0", " ")).strip().strip("\ufeff\u200b")
