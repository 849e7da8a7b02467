"""Read the lines of plain text or of JSON Lines, and no more of a file than is asked for."""

import itertools
import json
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..._core._text import opened_text

# A longer line comes in pieces of about this many characters. A longer record is refused.
_PIECE, _LONGEST_RECORD = 1 << 14, 1 << 24
_RECORD, _ARRAY = re.compile(r"""\s*\{\s*["']"""), re.compile(r"\s*\[\s*\{")
# A zero, or a byte that the encoding has no character for.
_NOT_TEXT = re.compile("[\0\udc80-\udcff]")
_JSON_LINES = 'save it as JSON Lines, with one {"text": ...} in each line'


def pieces_of(path: Path) -> Iterator[str]:
    """Lines that are not blank, each with its line end. Only a line's last piece has one."""
    try:
        with opened_text(path, "surrogateescape") as file:
            lines: Iterator[tuple[int, str]]
            lines = ((n, line) for n, line in _numbered(file) if line.strip())
            if (first := next(lines, None)) is None:
                raise ValueError("it holds no text")
            lines, is_json = itertools.chain([first], lines), bool(_RECORD.match(first[1]))
            kind = Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name.lower())).suffix
            if _ARRAY.match(first[1]) or (kind == ".json" and not is_json):
                raise ValueError(f"it is one JSON document; {_JSON_LINES}")
            if kind in (".csv", ".tsv", ".parquet", ".arrow", ".pdf"):
                raise ValueError(f"it is no plain text; keep only the text, or {_JSON_LINES}")
            is_json |= kind in (".jsonl", ".ndjson")
            for text in _texts_of_records(lines) if is_json else (line for _, line in lines):
                yield from _pieces(text)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _numbered(file: IO[str]) -> Iterator[tuple[int, str]]:
    """Pieces that end with a line or with a word, and the numbers of their lines."""
    number, rest = 1, ""
    while piece := file.readline(_PIECE):
        piece, rest = rest + piece.replace("\ufeff", ""), ""
        if _NOT_TEXT.search(piece):
            raise ValueError(f"line {number} is not text in UTF-8 or UTF-16; save it as UTF-8")
        if len(piece) >= _PIECE and piece[-1] != "\n" and (end := piece.rfind(" ")) > 0:
            piece, rest = piece[:end], piece[end:]
        yield number, piece
        number += piece.endswith("\n")
    yield number, rest


def _texts_of_records(lines: Iterator[tuple[int, str]]) -> Iterator[str]:
    for number, parts in itertools.groupby(lines, key=lambda pair: pair[0]):
        record = ""
        for _, part in parts:
            if len(record := record + part) > _LONGEST_RECORD:
                raise ValueError(f"line {number} has over {_LONGEST_RECORD:,} characters; split it")
        try:
            yield _text_of(json.loads(record, strict=False), number) + "\n"
        except (json.JSONDecodeError, RecursionError) as error:
            cause = getattr(error, "msg", "it is nested too deeply")
            raise ValueError(f"line {number} is not JSON ({cause}); {_JSON_LINES}") from None


def _text_of(record: Any, number: int) -> str:
    keys = list(record) if isinstance(record, dict) else []
    found = [key for key in keys if key.strip().lower() == "text"]
    if "text" not in found and len(found) != 1:
        raise ValueError(f"line {number} has the fields {keys[:8]}; name one of them 'text'")
    text = record["text" if "text" in found else found[0]]
    if not isinstance(text, str | None):
        raise ValueError(f"the text in line {number} is a {type(text).__name__}; make it a string")
    # Half of a surrogate pair is valid JSON, but no tokenizer takes it.
    return (text or "").encode(errors="replace").decode()


def _pieces(text: str) -> Iterator[str]:
    text = unicodedata.normalize("NFC", text)
    text = text.rstrip() + "\n" if text.endswith("\n") else text
    for start in range(0, len(text), 2 * _PIECE) if text.strip() else ():
        yield text[start : start + 2 * _PIECE]
