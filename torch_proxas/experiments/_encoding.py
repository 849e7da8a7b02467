"""Turn a table's columns into features, in a way that can be stored and applied to other tables."""

import os
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ._csv import Table, folded, read_table
from ._labels import Classes, Labels
from ._libsvm import Examples
from ._numbers import MISSING, marks_shown_by, number_in

# What is stored of one column: its "name", and its "values" or else its "mean" and "has_empty".
Column = dict[str, Any]
_MOST_VALUES, _FEW_VALUES = 1000, 10
_IDENTIFIER = re.compile(
    r"(?-i:[a-z]I[Dd])$|(^|[\W_])(id|index|row|key)$|^column \d+$|^unnamed", re.I
)
_ADVICE = "leave it out with --ignore, or use it as it is with --keep"


def table_examples(
    paths: list[Path], label: str, ignored: Sequence[str], kept: Sequence[str]
) -> tuple[list[Examples], dict[str, Any]]:
    """The first file decides the encoding, which is returned as it is stored."""
    files: list[Examples] = []
    stored: dict[str, Any] = {}
    for path in paths:
        try:
            table = _labelled(read_table(path, [label]), label)
            stored = stored or _encoding(table, label, ignored, kept)
            signs, classes = _signs(table, label, files[0].classes if files else None)
            features = _features(table, stored)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        # Features count from 1, as in a LIBSVM file.
        parts = features.data, features.indices + 1, features.indptr
        shape = len(signs), features.shape[1] + 1
        files.append(Examples(scipy.sparse.csr_matrix(parts, shape=shape), signs, classes))
    return files, stored


def load_table(path: str | os.PathLike[str], saved: Mapping[str, Any]) -> Any:
    r"""The features of a CSV or TSV file, as a CSR matrix, encoded as for a saved model.

    Columns are found by name. The file needs no labels.

    Args:
        path: The file.
        saved: The `weights.json` of `torch-proxas compare --label`, from `load_results`.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("new.csv").write_text("Town;Age\nRome;41,5\nOslo;\n")
        >>> age = {"name": "age", "mean": 30.0, "has_empty": False}
        >>> saved = {"columns": [age, {"name": "town", "values": ["Oslo", "Rome"]}]}
        >>> load_table("new.csv", saved).toarray().tolist()
        [[41.5, 0.0, 1.0], [30.0, 1.0, 0.0]]
    """
    if "columns" not in saved:
        raise ValueError("these results are not from a table; read their data with load_binary")
    try:
        return _features(read_table(Path(path), [own["name"] for own in saved["columns"]]), saved)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _labelled(table: Table, label: str) -> Table:
    cells = table.columns[table.named(label)]
    # Beside only one other label, a word such as "none" is a class.
    blanks = MISSING if len(set(map(folded, cells)) - MISSING) > 1 else {""}
    has_label = [folded(cell) not in blanks for cell in cells]
    if not any(has_label):
        raise ValueError(f"the column {label!r} is empty")
    if all(has_label):
        return table
    count, first = has_label.count(False), table.lines[has_label.index(False)]
    warnings.warn(f"left out {count} rows with no label, the first in line {first}", stacklevel=1)

    def kept(cells: list[Any]) -> list[Any]:
        return [cell for cell, is_kept in zip(cells, has_label, strict=True) if is_kept]

    return Table(
        {name: kept(own) for name, own in table.columns.items()}, kept(table.lines), table.delimiter
    )


def _signs(table: Table, label: str, classes: Classes | None) -> tuple[np.ndarray, Classes]:
    labels, cells = Labels(classes or ()), table.columns[table.named(label)]
    mark = "," if marks_shown_by(set(cells)) == {","} else "."
    values = {
        cell: None if cell.casefold() in MISSING else number_in(cell, mark) for cell in set(cells)
    }
    spellings = {folded(own): own for own in classes or () if isinstance(own, str)}
    cells = [
        cell if cell in (classes or ()) else spellings.get(folded(cell), cell) for cell in cells
    ]
    pairs = zip(cells, table.lines, strict=True)
    codes = [
        labels.code(cell if (x := values.get(cell)) is None else x, line) for cell, line in pairs
    ]
    if not classes and len(labels) != 2:
        shown = ", ".join(repr(cell[:20]) for cell in list(dict.fromkeys(cells))[:5])
        raise ValueError(
            f"the column {label!r} must hold two labels, but has {len(labels)} ({shown}); relabel "
            "it, or for more classes use torch_proxas.sklearn"
        )
    classes = classes or labels.classes()
    return labels.signs(np.array(codes), classes), classes


def _encoding(
    table: Table, label: str, ignored: Sequence[str], kept: Sequence[str]
) -> dict[str, Any]:
    skipped, trusted = set(map(table.named, [label, *ignored])), set(map(table.named, kept))
    mark, columns, names = _decimal_mark(table, set(table.columns) - skipped), [], []
    for name in (name for name in table.columns if name not in skipped):
        own = _column(table, name, mark, is_trusted=name in trusted)
        columns.append(own)
        flags = [f"{name} is empty"] * own.get("has_empty", False)
        names += [f"{name}={x}" for x in own["values"]] if "values" in own else [name, *flags]
    if not names:
        raise ValueError(f"it has no values besides {label!r}")
    return {
        "label": table.named(label),
        "columns": columns,
        "feature_names": names,
        "decimal_mark": mark,
        "delimiter": table.delimiter,
    }


def _decimal_mark(table: Table, names: set[str]) -> str | None:
    marks = set().union(*(marks_shown_by(set(table.columns[name][:1000])) for name in names))
    return marks.pop() if len(marks) == 1 else None


def _column(table: Table, name: str, mark: str | None, *, is_trusted: bool) -> Column:
    cells = table.columns[name]
    distinct = set(cells) - {""}
    words = {x for x in distinct if number_in(x, ".") is None and number_in(x, ",") is None}
    if not words and any(x.casefold() not in MISSING for x in distinct):
        values = _numbers(table, name, mark)
        is_whole = (
            len(values) > _FEW_VALUES and len(distinct) == len(values) and not (values % 1).any()
        )
        if (
            is_whole
            and not is_trusted
            and (_IDENTIFIER.search(name) or (np.diff(values) == 1).all())
        ):
            raise ValueError(f"the column {name!r} seems to number the rows; {_ADVICE}")
        return {
            "name": name,
            "mean": float(np.nanmean(values)),
            "has_empty": bool(np.isnan(values).any()),
        }
    if len(distinct) > _MOST_VALUES:
        raise ValueError(
            f"the column {name!r} holds text such as {min(words, default='')[:30]!r}, and over "
            f"{_MOST_VALUES:,} different values; correct it, or leave it out with --ignore"
        )
    is_rare = _FEW_VALUES * sum(cell in words for cell in cells) < len(cells)
    least = max(len(words), _FEW_VALUES // 2 if is_rare else _FEW_VALUES)
    if words and not is_trusted and len(distinct) - len(words) > least:
        row = next(row for row, cell in enumerate(cells) if cell in words)
        raise ValueError(
            f"line {table.lines[row]}: the column {name!r} holds numbers, but also "
            f"{cells[row][:30]!r}; correct that cell, or take the column as text with --keep"
        )
    if not is_trusted and len(distinct) > max(len(cells) / 2, _FEW_VALUES):
        raise ValueError(
            f"the column {name!r} has {len(distinct)} different texts in {len(cells)} rows, as "
            f"identifiers, dates or notes have; {_ADVICE}"
        )
    if not is_trusted:
        _warn_of_spellings(name, distinct)
    return {"name": name, "values": sorted(distinct)}


def _warn_of_spellings(name: str, values: set[str]) -> None:
    """They are not merged, since codes such as "a" and "A" may well differ."""
    first: dict[str, str] = {}
    for value in sorted(values):
        key = unicodedata.normalize("NFKC", value).casefold().rstrip(".")
        if (other := first.setdefault(key, value)) != value:
            warnings.warn(
                f"the column {name!r} has both {other[:30]!r} and {value[:30]!r}, which count as "
                "different values; spell them alike, or confirm the column with --keep",
                stacklevel=1,
            )
            return


def _numbers(table: Table, name: str, known_mark: str | None) -> np.ndarray:
    """A column's own cells decide its decimal mark if they can, and otherwise the other columns."""
    distinct = set(cells := table.columns[name])
    marks: set[str | None] = {*marks_shown_by(distinct)} or {known_mark}
    # Between commas a point is decimal. Between tabs it is too, unless 1.032 stands beside 583.
    has_whole = any(x.isdigit() for x in distinct)
    is_point_unclear = table.delimiter == ";" or (table.delimiter != "," and has_whole)
    unclear = (x for x in cells if "," in x or ("." in x and is_point_unclear))
    if len(marks) > 1 or (marks == {None} and next(unclear, None)):
        example = next(x for x in cells if "," in x or ("." in x and len(marks) == 1))
        raise ValueError(
            f"the column {name!r} does not show whether {example!r} has a decimal mark or "
            "separates thousands; write its numbers in one way, without separators of thousands"
        )
    mark = marks.pop() or "."
    values = {cell: number_in(cell, mark) for cell in distinct}
    if None in values.values():
        row = next(row for row, cell in enumerate(cells) if values[cell] is None)
        raise ValueError(
            f"line {table.lines[row]}: {cells[row][:30]!r} in the column {name!r} is no number"
        )
    return np.array([values[cell] for cell in cells], float)


def _features(table: Table, stored: Mapping[str, Any]) -> Any:
    columns, blocks = stored["columns"], []
    names = [table.named(own["name"]) for own in columns]
    is_alike = stored.get("delimiter") == table.delimiter
    mark = _decimal_mark(table, set(names)) or (stored["decimal_mark"] if is_alike else None)
    for name, own in zip(names, columns, strict=True):
        if "values" in own:
            blocks.append(_indicators(name, table.columns[name], own["values"]))
        else:
            is_empty = np.isnan(values := _numbers(table, name, mark))
            parts = [np.where(is_empty, own["mean"], values), *[is_empty] * own["has_empty"]]
            blocks.append(scipy.sparse.csr_matrix(np.column_stack(parts)))
    return scipy.sparse.hstack(blocks, format="csr")


def _indicators(name: str, cells: list[str], values: list[str]) -> Any:
    """A text that training never saw sets none, and neither does an empty cell."""

    def loose(cell: str) -> str:
        return folded(cell).removesuffix(".0")

    places = {loose(x): i for i, x in enumerate(values)} | {x: i for i, x in enumerate(values)}
    codes = np.array([places.get(x, places.get(loose(x), -1)) for x in cells])
    rows = np.flatnonzero(codes >= 0)
    if 2 * len(rows) < sum(map(bool, cells)):
        warnings.warn(f"most values in the column {name!r} were not seen in training", stacklevel=1)
    entries = np.ones(len(rows)), (rows, codes[rows])
    return scipy.sparse.csr_matrix(entries, shape=(len(cells), len(values)))
