"""Users' text: read however it was compressed and encoded, and shown as plain text."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, the zero bytes of the first two characters tell the width and byte order.
_ZERO_PATTERNS = {
    "x000": "utf-32-le",
    "000x": "utf-32-be",
    "x0x0": "utf-16-le",
    "0x0x": "utf-16-be",
}
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_CHUNK = 1 << 22


def line_chunks(path: Path) -> Iterator[list[str]]:
    """The lines of a file, a few megabytes at a time."""
    # Bytes of another encoding are harmless in comments, and reported anywhere else.
    with opened_text(path, "replace") as text:
        while lines := text.readlines(_CHUNK):
            yield lines


@contextlib.contextmanager
def opened_text(path: Path, errors: str, encoding: str = "utf-8-sig") -> Iterator[IO[str]]:
    """Every line end reads as \\n. `errors` is as in `open`, and `encoding` is that of a file
    that is not in UTF-16 or UTF-32."""
    with contextlib.ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        try:
            stream = _unpacked(raw, stack)
            yield io.TextIOWrapper(
                stream, _wide_encoding(stream.peek(4)[:4]) or encoding, errors=errors
            )
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"the compressed file is truncated or damaged ({error}); get a new copy"
            ) from None


def _unpacked(stream: Any, stack: contextlib.ExitStack) -> Any:
    head = stream.peek(8)
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        raise ValueError("Zstandard is not supported; unpack the file with zstd -d")
    if head.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(stream))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1:
            raise ValueError(f"this zip archive holds {len(names)} files; unpack the one to read")
        return stack.enter_context(archive.open(names[0]))
    for magic, opener in _DECOMPRESSORS.items():
        if head.startswith(magic):
            return stack.enter_context(opener(stream))
    return stream


def _wide_encoding(head: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    return _ZERO_PATTERNS.get("".join("x" if byte else "0" for byte in head))


def printable(text: str) -> str:
    """Safe for a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
