"""Find, download and load data sets."""

import hashlib
import http.client
import os
import urllib.request
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse
import torch
from sklearn.datasets import load_breast_cancer
from torch import Tensor
from tqdm import tqdm

from .._core._files import replacing
from ._labels import Classes, Label
from ._libsvm import Examples, read_libsvm
from ._lines import label_of

_SITE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
_DENSE_WIDTH, _DENSE_ENTRIES = 1024, 1 << 26


class _Known(NamedTuple):
    file: str
    shape: tuple[int, int]
    positives: int
    md5: str | None = None


KNOWN = {
    "australian": _Known("australian", (690, 14), 307),
    "australian_scale": _Known("australian_scale", (690, 14), 307),
    "ijcnn1": _Known("ijcnn1.bz2", (49_990, 22), 4_853),
    "covtype": _Known(
        "covtype.libsvm.binary.bz2", (581_012, 54), 283_301, "0d3439b314ce13e2f8b903b12bb3ea20"
    ),
    "covtype_scale": _Known(
        "covtype.libsvm.binary.scale.bz2",
        (581_012, 54),
        283_301,
        "d95f45e15c284005c2c7a4c82e4be102",
    ),
}


def load_binary(
    path_or_name: str | os.PathLike[str],
    *,
    n_features: int | None = None,
    zero_based: bool | Literal["auto"] = "auto",
    classes: Sequence[Label] | None = None,
) -> tuple[Tensor, Tensor]:
    """The float64 features and ±1 labels of a two-class LIBSVM file.

    Of two numbers the larger is +1, and of two words the later in the alphabet. Features are a
    sparse COO tensor if under a quarter of them are non-zero and there are over 1,024 columns or
    2^26 entries, and dense otherwise. Indices may not exceed 2^24.

    A test file may lack the first feature, the last, or one class. So give it the three keywords,
    as they were for the training file.

    Args:
        path_or_name: A file, or one of `australian`, `australian_scale`, `ijcnn1`, `covtype` and
            `covtype_scale`. A name is looked up in `$TORCH_PROXAS_DATA`, then in
            `~/.cache/torch_proxas`, and else downloaded into the latter.
        n_features: The number of columns; by default, as many as the largest index needs.
        zero_based: Whether the first column has index 0, not 1; by default, if a 0 occurs.
        classes: The label that becomes -1, and the one that becomes +1.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("tiny.svm").write_text("yes 1:0.5\\nno 2:3\\n")
        >>> features, labels = load_binary("tiny.svm", n_features=3)
        >>> features.tolist(), labels.tolist()
        ([[0.5, 0.0, 0.0], [0.0, 3.0, 0.0]], [1.0, -1.0])
    """
    if n_features is not None and not (isinstance(n_features, int | np.integer) and n_features > 0):
        raise ValueError(f"n_features must be a whole number of at least 1, got {n_features!r}")
    if zero_based not in (True, False, "auto"):
        raise ValueError(f'zero_based must be True, False or "auto", got {zero_based!r}')
    file = find_examples(path_or_name, None if classes is None else _two(classes))
    matrix = file.features(file.has_index_zero if zero_based == "auto" else zero_based, n_features)
    return as_tensor(matrix, sparse=stays_sparse(matrix)), torch.from_numpy(file.signs)


def _two(classes: Sequence[Label]) -> Classes:
    labels = [label_of(str(label)) for label in classes]
    if len(labels) != 2 or labels[0] == labels[1]:
        raise ValueError(f"classes must be the negative and the positive label, got {classes!r}")
    return labels[0], labels[1]


def find_examples(path_or_name: str | os.PathLike[str], classes: Classes | None = None) -> Examples:
    path = Path(path_or_name).expanduser()
    if str(path_or_name) in KNOWN and not path.is_file():
        file = _read_known(KNOWN[str(path_or_name)])
        return file if classes is None else file.relabelled(classes)
    if path.is_dir() or not path.exists():
        raise FileNotFoundError(
            f"{path} is not a file; give a LIBSVM file or one of {', '.join(KNOWN)}"
        )
    return read_libsvm(path, classes)


def breast_cancer() -> Examples:
    """scikit-learn's copy of the Wisconsin breast-cancer data, standardised."""
    features, labels = load_breast_cancer(return_X_y=True)
    standard = (features - features.mean(axis=0)) / features.std(axis=0)
    return Examples(scipy.sparse.csr_matrix(standard), 2.0 * labels - 1, ("malignant", "benign"))


def stays_sparse(matrix: Any) -> bool:
    entries = matrix.shape[0] * matrix.shape[1]
    is_small = matrix.shape[1] <= _DENSE_WIDTH and entries <= _DENSE_ENTRIES
    return not is_small and 4 * matrix.nnz < entries


def as_tensor(matrix: Any, *, sparse: bool) -> Tensor:
    if not sparse:
        return torch.from_numpy(matrix.toarray())
    coo = matrix.tocoo()
    where = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
    return torch.sparse_coo_tensor(
        where, torch.from_numpy(coo.data), coo.shape, is_coalesced=True, check_invariants=False
    )


def _read_known(known: _Known) -> Examples:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_proxas"
    own = os.environ.get("TORCH_PROXAS_DATA")
    folders = [Path(own).expanduser(), cache] if own else [cache]
    for folder in folders:
        if (folder / known.file).is_file():
            return _read_checked(folder / known.file, known)
    url = f"{os.environ.get('TORCH_PROXAS_MIRROR', _SITE).rstrip('/')}/{known.file}"
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with replacing(cache / known.file) as partial:
            _download(url, partial, known)
            return _read_checked(partial, known)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise OSError(
            f"could not download {url} ({error}); fetch it by hand and save it as "
            f"{folders[0] / known.file}"
        ) from None


def _read_checked(path: Path, known: _Known) -> Examples:
    file = read_libsvm(path)
    found = file.features(file.has_index_zero).shape, int((file.signs > 0).sum())
    if found != (known.shape, known.positives):
        raise ValueError(
            f"{path} has shape {found[0]} and {found[1]} positive labels, not {known.shape} and "
            f"{known.positives}; it is truncated or other data: replace it, or pass it by its path"
        )
    return file


def _download(url: str, target: Path, known: _Known) -> None:
    digest = hashlib.md5(usedforsecurity=False)
    with urllib.request.urlopen(url, timeout=30) as response, target.open("wb") as file:
        size = int(response.headers.get("Content-Length", 0))
        with tqdm(desc=known.file, total=size, unit="B", unit_scale=True, disable=None) as bar:
            while block := response.read(1 << 16):
                digest.update(block)
                bar.update(file.write(block))
        if file.tell() < size:
            raise OSError(f"the connection closed after {file.tell()} of {size} bytes")
    if known.md5 not in (None, digest.hexdigest()):
        raise OSError("its MD5 differs from the published one")
