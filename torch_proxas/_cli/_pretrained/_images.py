"""Turn a folder of images into a model's examples."""

import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import transformers

from ..._core._checks import require
from ._examples import Batch
from ._source import Source

_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp", ".bmp", ".gif", ".tif", ".tiff")


class ImageFolder:
    def __init__(self, path: Path) -> None:
        require("PIL", "vision")
        if not path.is_dir():
            raise ValueError(f"{path} is no folder; give --images a folder of images")
        names = (own.relative_to(path) for own in path.rglob("*"))
        self.path = path
        self._names = sorted(
            name
            for name in names
            if name.suffix.lower() in _SUFFIXES and not any(p[0] == "." for p in name.parts)
        )
        if not self._names:
            raise ValueError(f"{path} holds no file that ends in {', '.join(_SUFFIXES)}")
        # Folders are often sorted by class, and the first images would then all be alike.
        random.Random(0).shuffle(self._names)

    def preparer(self, source: Source) -> Any:
        source.require_input("pixel_values", "--images")
        return source.load(transformers.AutoImageProcessor, "image processor")

    def examples(self, source: Source, processor: Any) -> Iterator[Batch]:
        mode = "L" if getattr(source.config, "num_channels", 3) == 1 else "RGB"
        for name in self._names:
            pixels = processor(_opened(self.path / name, mode), return_tensors="pt")["pixel_values"]
            yield {"pixel_values": pixels}

    def completed(self, model: Any, batches: list[Batch]) -> list[Batch]:
        return batches


def _opened(path: Path, mode: str) -> Any:
    """Upright, and with eight bits in each channel."""
    from PIL import Image, ImageOps

    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith("I;16"):
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            return image.convert(mode)
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"cannot read the image {path} ({error}); remove or replace it") from None
