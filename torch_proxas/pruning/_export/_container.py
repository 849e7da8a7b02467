"""The layout of a pruned file: a fixed prefix, compressed streams, and a JSON index."""

import json
import os
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

from ._packing import inflate

FORMAT_VERSION = 2
_MAGIC = b"\x89PRUNED\n"
# The magic, the format version, the file's size, where the index starts, and the CRC-32 of all
# that follows the prefix.
_PREFIX = struct.Struct("<8sIQQI")
_LARGEST_INDEX = 1 << 25
_CHUNK = 1 << 20


class Writer:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._crc = file, 0
        file.write(bytes(_PREFIX.size))

    def add(self, stream: bytes) -> list[int]:
        """Returns where the stream starts, and its length."""
        self._crc = zlib.crc32(stream, self._crc)
        return [self._file.tell(), self._file.write(stream)]

    def finish(self, index: dict[str, Any]) -> None:
        start, length = self.add(zlib.compress(json.dumps(index, separators=(",", ":")).encode()))
        self._file.seek(0)
        self._file.write(_PREFIX.pack(_MAGIC, FORMAT_VERSION, start + length, start, self._crc))


class Reader:
    """Checks that the file is ours, whole and undamaged, before anything in it is believed."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file, self._size = file, os.fstat(file.fileno()).st_size
        prefix = file.read(_PREFIX.size)
        if not _MAGIC.startswith(prefix[: len(_MAGIC)]):
            raise ValueError(f"{path} is not a file from save_pruned{_guess(prefix)}")
        if len(prefix) < _PREFIX.size:
            raise ValueError(f"{path} is cut short, at {len(prefix)} bytes; copy or save it again")
        _, version, size, start, crc = _PREFIX.unpack(prefix)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format {version}, newer than format {FORMAT_VERSION}, which this "
                "release reads; upgrade torch-proxas"
            )
        if self._size < size:
            raise ValueError(
                f"{path} is cut short, at {self._size:,} of {size:,} bytes; copy or save it again"
            )
        found = 0
        while chunk := file.read(_CHUNK):
            found = zlib.crc32(chunk, found)
        if (found, self._size) != (crc, size) or not version:
            raise ValueError(f"{path} is damaged: its checksum is wrong; copy or save it again")
        self._index_start = start

    def index(self) -> Any:
        stream = self.read(self._index_start, self._size - self._index_start)
        return json.loads(inflate(stream, _LARGEST_INDEX))

    def read(self, start: int, length: int) -> bytes:
        if not _PREFIX.size <= start <= start + length <= self._size:
            raise zlib.error("a stream lies outside the file")
        self._file.seek(start)
        return self._file.read(length)


def _guess(start: bytes) -> str:
    if start.startswith((b"PK\x03\x04", b"\x80")):
        return "; it looks like one from torch.save, so use torch.load"
    if start[8:9] == b"{":
        return "; it looks like a safetensors file, so use that library"
    if start.startswith(b"version https"):
        return "; it is a Git LFS pointer, so run git lfs pull"
    return ""
