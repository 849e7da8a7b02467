"""Turn a text file into a model's examples."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import transformers

from ._examples import Batch
from ._reader import pieces_of
from ._source import Source

_LENGTH, _ANSWER_LENGTH = 128, 32
# Text goes to the tokenizer this many characters at a time.
_PASSAGE = 1 << 12


class TextFile:
    def __init__(self, path: Path, length: int | None) -> None:
        if not path.exists() or path.is_dir():
            raise ValueError(f"{path} is no file; give --text a file of plain text or JSON Lines")
        self.path, self._length, self._rest = path, length, pieces_of(path)
        self._first = next(self._rest, "")

    def preparer(self, source: Source) -> Any:
        source.require_input("input_ids", "--text")
        tokenizer = source.load(transformers.AutoTokenizer, "tokenizer")
        if len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
            raise ValueError(f"{source.name} has no tokenizer; save one into that folder")
        return tokenizer

    def examples(self, source: Source, tokenizer: Any) -> Iterator[Batch]:
        positions = getattr(source.config.get_text_config(), "max_position_embeddings", None)
        limit = min(size for size in (positions, tokenizer.model_max_length) if size and size > 0)
        if self._length and self._length > limit:
            raise ValueError(f"{source.name} takes at most {limit} tokens; lower --length")
        cut = self._windows if source.is_causal else self._lines
        for tokens in cut(tokenizer, self._length or min(_LENGTH, limit)):
            yield {"input_ids": torch.tensor([tokens])}

    @torch.no_grad()
    def completed(self, model: Any, batches: list[Batch]) -> list[Batch]:
        """A decoder beside an encoder reads the dense model's own answers."""
        if not model.config.is_encoder_decoder or "Classification" in type(model).__name__:
            return batches
        if not model.can_generate():
            return [{**batch, "decoder_input_ids": batch["input_ids"]} for batch in batches]
        greedy = {"do_sample": False, "num_beams": 1, "min_length": 0, "max_length": None}
        for batch in batches:
            answers = model.generate(**batch, max_new_tokens=_ANSWER_LENGTH, **greedy)
            is_real = answers != model.generation_config.pad_token_id
            batch["decoder_input_ids"] = answers
            batch["decoder_attention_mask"] = is_real.long().index_fill_(1, torch.tensor(0), 1)
        return batches

    def _pieces(self) -> Iterator[str]:
        yield self._first
        yield from self._rest

    def _lines(self, tokenizer: Any, length: int) -> Iterator[list[int]]:
        """Each line is an example, or several if it is long."""
        options = {"truncation": True, "max_length": length, "return_overflowing_tokens": True}
        for piece in filter(None, map(str.strip, self._pieces())):
            found = tokenizer(piece, **options)["input_ids"]
            yield from filter(None, found if found and isinstance(found[0], list) else [found])

    def _windows(self, tokenizer: Any, length: int) -> Iterator[list[int]]:
        """The lines run on. Each window begins as the tokenizer begins a text."""
        start = [x for x in tokenizer("a")["input_ids"][:1] if x == tokenizer.bos_token_id]
        tokens, size = list[int](), length - len(start)
        for passage in self._passages():
            tokens += tokenizer(passage, add_special_tokens=False, verbose=False)["input_ids"]
            while len(tokens) >= size:
                yield start + tokens[:size]
                del tokens[:size]

    def _passages(self) -> Iterator[str]:
        passage = ""
        for piece in self._pieces():
            if len(passage := passage + piece) >= _PASSAGE:
                yield passage
                passage = ""
        yield passage.rstrip()
