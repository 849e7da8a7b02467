"""Read LIBSVM text. scikit-learn parses; this module tidies its input and explains its errors."""

import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.datasets import load_svmlight_file

from ._text import line_chunks

MAX_INDEX = 2**24

_PLAIN = b"0123456789.+-eE: \n"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.A | re.I)
_SEPARATOR = re.compile(r"[,;][,;\s]*(?=(\d+|qid):|$)")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\ufeff": " ", "\x1a": " "})
_FORM = "each line must read: label index:value index:value ..."


def read_libsvm(path: Path) -> tuple[Any, np.ndarray]:
    """A CSR matrix of features and labels ±1, the larger of the file's two labels as +1."""
    try:
        blocks, labels, line = [], [], 1
        for lines in line_chunks(path):
            block, block_labels = _parse_chunk(lines, line)
            blocks.append(block)
            labels.append(block_labels)
            line += len(lines)
        signs = _signs(np.concatenate([np.empty(0), *labels]))
        return _stack(blocks), signs
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse_chunk(lines: list[str], first_line: int) -> tuple[Any, np.ndarray]:
    data = "".join(lines).encode()
    if not data.translate(None, _PLAIN):
        try:
            block, labels = load_svmlight_file(io.BytesIO(data), zero_based=True)
        except (ValueError, OverflowError):
            pass  # The slow path below finds the line.
        else:
            finite = np.isfinite(block.data).all() and np.isfinite(labels).all()
            if finite and block.shape[1] <= MAX_INDEX + 1:
                return block, labels
    tidy = []
    for number, line in enumerate(lines, first_line):
        try:
            tidy.append(_tidy(line))
        except ValueError as error:
            cut = "" if line.endswith("\n") else "; the file ends in mid-line and may be truncated"
            raise ValueError(f"line {number}: {error}{cut}") from None
    return load_svmlight_file(io.BytesIO("\n".join(tidy).encode()), zero_based=True)


def _tidy(line: str) -> str:
    """The line as scikit-learn wants it, or an error that says what is wrong with it."""
    line = re.sub(r"\s*:\s*", ":", line.partition("#")[0].translate(_LOOKALIKES)).strip()
    if "\0" in line:
        raise ValueError("this is binary data, not LIBSVM text; unpack or export it first")
    tokens = _SEPARATOR.sub(" ", line).split()
    if not tokens:
        return ""
    label, *pairs = tokens
    if ":" not in line and len(re.split(r"[,;\s]+", " ".join(tokens))) > 1:
        raise ValueError(
            "this looks like CSV or a table, with no index:value pairs; "
            "convert it with sklearn.datasets.dump_svmlight_file"
        )
    if re.fullmatch(r"[-+]?\d+(,[-+]?\d+)+", label):
        raise ValueError(
            f"the label {label!r} is a multilabel list or has a decimal comma; "
            "give each example one of two labels"
        )
    if ":" in label:
        raise ValueError(f"the label is missing; {_FORM}")
    _check_number("label", label)
    features: dict[int, str] = {}
    for pair in pairs:
        index, colon, value = pair.partition(":")
        if index == "qid":
            continue
        if not (colon and re.fullmatch(r"\+?[0-9]+", index)):
            raise ValueError(f"cannot read {pair[:40]!r}; {_FORM}")
        if len(index) > 20 or int(index) > MAX_INDEX:
            raise ValueError(
                f"feature index {index[:24]} is past the limit of {MAX_INDEX:,}; "
                "renumber or hash the features"
            )
        if int(index) in features:
            raise ValueError(f"feature {index} appears twice; keep one value")
        _check_number(f"value of feature {index}", value)
        features[int(index)] = value
    return " ".join([label, *(f"{index}:{features[index]}" for index in sorted(features))])


def _check_number(role: str, text: str) -> None:
    if not _NUMBER.fullmatch(text):
        fix = "use a decimal point and no commas" if "," in text else _FORM
        raise ValueError(f"the {role}, {text[:40]!r}, is not a number; {fix}")
    if not math.isfinite(float(text)):
        raise ValueError(f"the {role}, {text[:40]!r}, is not finite; replace or remove it")


def _signs(labels: np.ndarray) -> np.ndarray:
    values = np.unique(labels)
    if values.size == 0:
        raise ValueError(f"the file holds no examples; {_FORM}")
    if values.size == 1:
        raise ValueError(f"every label is {values[0]:g}; a binary task needs two classes")
    if values.size > 2:
        shown = ", ".join(f"{value:g}" for value in values[:5]) + ", ..." * (values.size > 5)
        raise ValueError(
            f"multiclass or regression data, with {values.size} labels ({shown}); "
            "relabel it to two classes"
        )
    return np.where(labels == values[1], 1.0, -1.0)


def _stack(blocks: list[Any]) -> Any:
    width = max(block.shape[1] for block in blocks)
    for block in blocks:
        block.resize(block.shape[0], width)
    features = scipy.sparse.vstack(blocks, format="csr")
    if features.nnz == 0:
        raise ValueError(f"the file holds labels but no features; {_FORM}")
    if features.indices.min() == 0:
        return features
    parts = features.data, features.indices - 1, features.indptr
    return scipy.sparse.csr_matrix(parts, shape=(features.shape[0], width - 1))
