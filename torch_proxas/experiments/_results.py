"""Result files: versioned, and written whole or not at all."""

import json
import os
from pathlib import Path
from typing import Any

from .._core._files import replacing

FORMAT_VERSION = 1


def prepare_folder(folder: Path) -> None:
    """Fail now, not after the training."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".{os.getpid()}.probe"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise OSError(
            f"cannot write to {folder} ({error.strerror}); choose another --out"
        ) from None


def save_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def save_results(path: Path, results: dict[str, Any]) -> None:
    save_text(path, json.dumps({"format_version": FORMAT_VERSION, **results}, allow_nan=False))


def load_results(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a JSON file that `torch-proxas` wrote, in this release or an earlier one.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("curves.json").write_text('{"format_version": 1, "methods": []}')
        >>> load_results("curves.json")["methods"]
        []
    """
    try:
        results = json.loads(Path(path).read_bytes())
        newer = results["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f"{path} is not a result file, or is damaged; delete it and rerun"
        ) from None
    if newer:
        raise ValueError(f"{path} has a format newer than this release reads; upgrade torch-proxas")
    return results
