"""More examples for a language model: snippets of the given ones, which the dense model continues.

Both stages would otherwise fit the few given examples far better than any others.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._batches import bounded, size_of
from ._runner import Runner

# The share of a new example that is a snippet, and the most tokens that are written at a time.
_PROMPT_SHARE, _TOKENS = 1 / 8, 1 << 13
_FIRST_STAGE_MULTIPLE = 2
# The model's own distribution, whatever its saved settings prefer.
_PLAIN_SAMPLING = {
    "do_sample": True,
    "num_beams": 1,
    "num_return_sequences": 1,
    "temperature": 1.0,
    "top_k": 0,
    "top_p": 1.0,
    "repetition_penalty": 1.0,
    "no_repeat_ngram_size": 0,
    "eos_token_id": None,
    "return_dict_in_generate": False,
    "use_cache": True,
}


def continuations(
    runner: Runner, batches: list[Any], count: int, seed: int, progress: Callable[..., Any]
) -> list[Any]:
    """Batches of `count` new examples, of the given ones' mean length. There are none unless the
    model has Transformers' `generate`, and its only inputs are tokens."""
    model: Any = runner.model
    can_generate = runner.knows_inputs and getattr(model, "can_generate", lambda: False)()
    given = [x for x in map(_tokens_in, batches) if x is not None]
    if not can_generate or model.config.is_encoder_decoder or len(given) < len(batches):
        return []
    texts = [text for x in given for text in x]
    length = sum(map(len, texts)) // len(texts)
    if (start := max(round(_PROMPT_SHARE * length), 2)) >= length:
        return []
    prompts = _snippets([text for text in texts if len(text) >= start], start, count, seed)
    runner.seed_(seed)
    written = []
    for part in progress(prompts.to(runner.device).split(max(_TOKENS // length, 1)), "writing"):
        inputs = {"input_ids": part, "attention_mask": torch.ones_like(part)}
        try:
            tokens = model.generate(**inputs, max_new_tokens=length - start, **_PLAIN_SAMPLING)
        except torch.OutOfMemoryError:
            raise
        except Exception:  # Not every model that has the method can write. The report will show it.
            return []
        written.append({"input_ids": tokens.cpu()})
    return bounded(written)


def mixed(given: list[Any], written: list[Any]) -> list[Any]:
    """The examples for the first stage, whose time grows with their number."""
    most = _FIRST_STAGE_MULTIPLE * sum(map(size_of, given))
    counts = itertools.accumulate(map(size_of, written))
    return given + [batch for batch, count in zip(written, counts, strict=True) if count <= most]


def _tokens_in(batch: Any) -> Tensor | None:
    if isinstance(batch, dict) and batch.keys() - {"attention_mask"} == {"input_ids"}:
        batch = (batch["input_ids"],) * bool(batch.get("attention_mask", torch.ones(1)).all())
    x = batch[0] if isinstance(batch, tuple) and len(batch) == 1 else None
    return x if isinstance(x, Tensor) and x.ndim == 2 and not x.is_floating_point() else None


def _snippets(texts: list[Tensor], length: int, count: int, seed: int) -> Tensor:
    generator = np.random.default_rng(seed)
    chosen = [texts[i] for i in generator.integers(len(texts), size=count)]
    starts = [generator.integers(len(text) - length + 1) for text in chosen]
    snippets = torch.stack([x[i : i + length] for x, i in zip(chosen, starts, strict=True)])
    if len({int(text[0]) for text in texts}) == 1:
        # The model expects the token with which every text begins.
        snippets[:, 0] = texts[0][0]
    return snippets
