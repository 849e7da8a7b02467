"""Write a file or a folder whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that takes the place of `path` if the block succeeds, and otherwise vanishes."""
    path = path.resolve()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist; create it first")
    draft = path.with_name(f".{secrets.token_hex(8)}.partial{path.suffix[:16]}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """A draft that becomes the folder `path` if the block succeeds, and otherwise vanishes."""
    if (path := path.resolve()).exists() and (not path.is_dir() or any(path.iterdir())):
        raise FileExistsError(f"{path} exists already; give a new or an empty folder")
    # The draft lies in a folder that exists, so that a failure leaves no new parents behind.
    home = next(parent for parent in path.parents if parent.exists())
    if not home.is_dir():
        raise NotADirectoryError(f"{home} is a file, so no folder can be made in it")
    (draft := home / f".{secrets.token_hex(8)}.partial").mkdir()
    try:
        yield draft
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists():
            path.rmdir()
        draft.rename(path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
