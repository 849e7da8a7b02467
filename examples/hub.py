"""Two models from Hugging Face, with the texts on which the benchmarks calibrate and score them.

docs/benchmarks.md says where the files come from.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from examples.pretrained import WINDOW, drawn


class DistilGPT2:
    """Hugging Face's distilgpt2, on S. Merity et al.'s WikiText-2."""

    name, pruned = "distilbert/distilgpt2", "transformer.h."

    def __init__(self, data: Path) -> None:
        self._folder = data / "wikitext2"
        self._tokenizer = transformers.AutoTokenizer.from_pretrained(self.name)

    def model(self) -> nn.Module:
        return transformers.AutoModelForCausalLM.from_pretrained(self.name, use_cache=False)

    def windows(self, split: str, stride: int = WINDOW) -> Tensor:
        text = (self._folder / f"{split}.txt").read_text(encoding="utf-8")
        tokens = self._tokenizer(text, verbose=False)["input_ids"]
        return torch.tensor(tokens).unfold(0, WINDOW, stride)

    def calibration(self, seed: int) -> list[Tensor]:
        return list(drawn(self.windows("calibration"), 64, seed).split(8))

    @torch.no_grad()
    def measure(self, model: nn.Module, split: str) -> float:
        """Perplexity."""
        windows = self.windows(split)
        losses = (len(x) * float(model.eval()(x, labels=x).loss) for x in windows.split(8))
        return math.exp(sum(losses) / len(windows))


class DistilBERT:
    """Hugging Face's DistilBERT, fine-tuned on R. Socher et al.'s SST-2."""

    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    steps, pruned = 100, "distilbert.transformer."

    def __init__(self, data: Path) -> None:
        self._folder = data / "sst2"
        self._tokenizer = transformers.AutoTokenizer.from_pretrained(self.name)

    def model(self) -> nn.Module:
        return transformers.AutoModelForSequenceClassification.from_pretrained(self.name)

    def sentences(self, split: str) -> list[tuple[str, int]]:
        lines = (self._folder / f"{split}.tsv").read_text(encoding="utf-8").splitlines()
        return [(text, int(label)) for text, label in (line.split("\t") for line in lines)]

    def encoded(self, texts: list[str], **options: Any) -> dict[str, Tensor]:
        options = {"padding": True, "return_token_type_ids": False, **options}
        return dict(self._tokenizer(texts, return_tensors="pt", **options))

    def optimizer(self, params: Any, lr: float) -> torch.optim.Optimizer:
        return torch.optim.AdamW(params, lr, weight_decay=0, fused=True)

    def batches(self) -> Iterator[dict[str, Tensor]]:
        rows = self.sentences("train")
        while True:
            texts, labels = zip(*(rows[i] for i in torch.randint(len(rows), (16,))), strict=True)
            tokens = self.encoded(list(texts), truncation=True, max_length=32)
            yield {**tokens, "labels": torch.tensor(labels)}

    def loss(self, model: nn.Module, batch: dict[str, Tensor]) -> Tensor:
        return model(**batch).loss

    def calibration(self, seed: int) -> list[dict[str, Tensor]]:
        """Sentences that fill 24 tokens, since the peers would count padding."""
        tokens = self.encoded(
            [x for x, _ in self.sentences("train")], truncation=True, max_length=24
        )
        full = tokens["input_ids"][tokens["attention_mask"].all(dim=1)]
        return [{"input_ids": x} for x in drawn(full, 384, seed).split(32)]

    @torch.no_grad()
    def measure(self, model: nn.Module, split: str) -> float:
        """Accuracy in percent."""
        rows, right = sorted(self.sentences(split), key=lambda row: len(row[0])), 0
        for start in range(0, len(rows), 32):
            texts, labels = zip(*rows[start : start + 32], strict=True)
            predicted = model.eval()(**self.encoded(list(texts))).logits.argmax(dim=1)
            right += int((predicted == torch.tensor(labels)).sum())
        return 100 * right / len(rows)
