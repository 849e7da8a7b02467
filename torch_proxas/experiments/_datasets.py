"""Find, download and load data sets."""

import hashlib
import http.client
import os
import urllib.request
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_breast_cancer
from torch import Tensor
from tqdm import tqdm

from ._libsvm import read_libsvm
from ._results import replacing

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


def load_binary(path_or_name: str | os.PathLike[str]) -> tuple[Tensor, Tensor]:
    """The float64 features and ±1 labels of a two-class LIBSVM file; the larger label is +1.

    Features are a sparse COO tensor if under a quarter of them are non-zero and there are over
    1,024 columns or 2^26 entries, and dense otherwise. Indices may not exceed 2^24.

    Args:
        path_or_name: A file, or one of `australian`, `australian_scale`, `ijcnn1`, `covtype` and
            `covtype_scale`. A name is looked up in `$TORCH_PROXAS_DATA`, then in
            `~/.cache/torch_proxas`, and else downloaded into the latter.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("tiny.svm").write_text("2 1:0.5\\n1 2:3\\n")
        >>> load_binary("tiny.svm")[1]
        tensor([ 1., -1.], dtype=torch.float64)
    """
    path = Path(path_or_name).expanduser()
    if str(path_or_name) in KNOWN and not path.is_file():
        matrix, labels = _read_known(KNOWN[str(path_or_name)])
    elif path.is_dir() or not path.exists():
        raise FileNotFoundError(
            f"{path} is not a file; give a LIBSVM file or one of {', '.join(KNOWN)}"
        )
    else:
        matrix, labels = read_libsvm(path)
    return _as_tensor(matrix), torch.from_numpy(labels)


def breast_cancer() -> tuple[Tensor, Tensor]:
    """scikit-learn's copy of the Wisconsin breast-cancer data, standardised."""
    features, labels = load_breast_cancer(return_X_y=True)
    standard = (features - features.mean(axis=0)) / features.std(axis=0)
    return torch.from_numpy(standard), torch.from_numpy(2.0 * labels - 1)


def _as_tensor(matrix: Any) -> Tensor:
    entries = matrix.shape[0] * matrix.shape[1]
    small = matrix.shape[1] <= _DENSE_WIDTH and entries <= _DENSE_ENTRIES
    if small or 4 * matrix.nnz >= entries:
        return torch.from_numpy(matrix.toarray())
    coo = matrix.tocoo()
    where = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
    return torch.sparse_coo_tensor(
        where, torch.from_numpy(coo.data), coo.shape, is_coalesced=True, check_invariants=False
    )


def _read_known(known: _Known) -> tuple[Any, np.ndarray]:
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


def _read_checked(path: Path, known: _Known) -> tuple[Any, np.ndarray]:
    matrix, labels = read_libsvm(path)
    found = matrix.shape, int((labels > 0).sum())
    if found != (known.shape, known.positives):
        raise ValueError(
            f"{path} has shape {found[0]} and {found[1]} positive labels, not {known.shape} and "
            f"{known.positives}; it is truncated or other data: replace it, or pass it by its path"
        )
    return matrix, labels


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
