"""Read a LIBSVM file. scikit-learn parses; what it cannot read is tidied or explained first."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.datasets import load_svmlight_file

from .._core._text import line_chunks
from ._labels import Classes, Labels
from ._lines import FORM, MAX_INDEX, example_of, label_of, tokens_of

_PLAIN = b"0123456789.+-eE: \n"
_ARFF = re.compile(r"\s*@(relation|attribute)\s", re.I)

_Block = tuple[Any, np.ndarray]


class Examples(NamedTuple):
    # A CSR matrix, in which the file's index j is column j.
    by_index: Any
    signs: np.ndarray
    classes: Classes

    @property
    def has_index_zero(self) -> bool:
        return bool((self.by_index.indices == 0).any())

    def relabelled(self, classes: Classes) -> "Examples":
        return Examples(self.by_index, Labels(self.classes).signs(self.signs > 0, classes), classes)

    def features(self, zero_based: bool, width: int | None = None) -> Any:
        """The matrix whose first column is the first feature."""
        matrix, base = self.by_index, int(not zero_based)
        if base and self.has_index_zero:
            raise ValueError("the file has an index 0; pass zero_based=True, as for its model")
        own = max(matrix.shape[1] - base, 1)
        if width is not None and own > width:
            raise ValueError(
                f"the file has index {own - 1 + base}, beyond n_features={width}; raise "
                "n_features, and give the model zero weights for the new features"
            )
        parts = matrix.data, matrix.indices - base, matrix.indptr
        return scipy.sparse.csr_matrix(parts, shape=(matrix.shape[0], width or own))


def read_libsvm(path: Path, classes: Classes | None = None) -> Examples:
    """Unless `classes` are given, the file must have exactly two labels."""
    try:
        labels = Labels(classes or ())
        matrix, codes = _stack(_blocks(path, labels))
        if matrix.nnz == 0:
            raise ValueError(f"the file holds labels but no features; {FORM}")
        classes = classes or labels.classes()
        return Examples(matrix, labels.signs(codes, classes), classes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _blocks(path: Path, labels: Labels) -> list[_Block]:
    blocks, line, opening = [], 1, None
    for lines in line_chunks(path):
        if line == 1:
            if any(map(_ARFF.match, lines)):
                raise ValueError(
                    "this is an ARFF file; read it with scipy.io.arff.loadarff, and convert it "
                    "with sklearn.datasets.dump_svmlight_file"
                )
            opening = _take_possible_heading(lines)
        blocks.append(_parse(lines, line, labels))
        line += len(lines)
    if opening is not None:
        number, text = opening
        if _is_heading(tokens_of(text), labels, sum(len(codes) for _, codes in blocks)):
            note = f"{path}: skipped line {number}, {text.strip()[:40]!r}, as a heading"
            warnings.warn(note, stacklevel=4)
        else:
            blocks.insert(0, _parse([text], number, labels))
    return blocks


def _take_possible_heading(lines: list[str]) -> tuple[int, str] | None:
    """The first line that is not blank, if it has no features. The rest will tell what it is."""
    for position, line in enumerate(lines):
        with _at_line(position + 1, line):
            tokens = tokens_of(line)
        if any(re.match(r"\+?\d+:", token) for token in tokens):
            return None
        if tokens:
            lines[position] = "\n"
            return position + 1, line
    return None


def _is_heading(tokens: list[str], labels: Labels, rows: int) -> bool:
    """Words, or the number of rows; and no example of a known class."""
    first = label_of(re.split("[,;]", tokens[0])[0])
    has_words = any(isinstance(label_of(part), str) for part in re.split("[,; ]", " ".join(tokens)))
    is_example = first in labels or (len(tokens) == 1 and len(labels) < 2)
    return rows > 0 and not is_example and (has_words or first == rows)


def _parse(lines: list[str], first_line: int, labels: Labels) -> _Block:
    data = "".join(lines).encode()
    if not data.translate(None, _PLAIN):
        try:
            block, numbers = load_svmlight_file(io.BytesIO(data), zero_based=True)
        except (ValueError, OverflowError):
            pass  # The slow path below finds the line.
        else:
            finite = np.isfinite(block.data).all() and np.isfinite(numbers).all()
            if finite and block.shape[1] <= MAX_INDEX + 1:
                return block, labels.codes(numbers)
    tidy = []
    for number, line in enumerate(lines, first_line):
        with _at_line(number, line):
            if tokens := tokens_of(line):
                label, features = example_of(tokens)
                tidy.append(f"{labels.code(label, number)} {features}")
    return load_svmlight_file(io.BytesIO("\n".join(tidy).encode()), zero_based=True)


@contextlib.contextmanager
def _at_line(number: int, line: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        cut = "" if line.endswith("\n") else "; the file ends in mid-line and may be truncated"
        raise ValueError(f"line {number}: {error}{cut}") from None


def _stack(blocks: list[_Block]) -> _Block:
    if not any(len(codes) for _, codes in blocks):
        raise ValueError(f"the file holds no examples; {FORM}")
    matrices, codes = zip(*blocks, strict=True)
    width = max(matrix.shape[1] for matrix in matrices)
    for matrix in matrices:
        matrix.resize(matrix.shape[0], width)
    return scipy.sparse.vstack(matrices, format="csr"), np.concatenate(codes)
