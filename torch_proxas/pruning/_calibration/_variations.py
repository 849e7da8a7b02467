"""New inputs for the second stage, made from the given ones.

The dense model answers for any input, so the student need not see the same few examples again and
again. It would learn them by heart.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core._batches import length_of
from ..._core._tensors import widened
from ._batches import mapped
from ._calls import Output

# The share of an example that is replaced, on average.
_SHARE = 0.3


class Variations:
    def __init__(self) -> None:
        self._generator = np.random.default_rng(0)

    def following(self, piece: Any, answers: list[Output]) -> Any:
        """The next form of a piece, from the dense model's answers to its last form.

        Tokens that the model predicts are drawn from its predictions. Other tokens are taken from
        a neighbouring example, and real numbers are blended with a neighbour's.
        """
        if (count := length_of(piece)) is None:
            return piece
        shares = torch.from_numpy(self._generator.uniform(0, 2 * _SHARE, count))
        shift = int(self._generator.integers(1, max(count, 2)))

        def varied(x: Tensor) -> Tensor:
            if x.ndim < 2 or not x.numel() or ((x == 0) | (x == 1)).all():
                return x
            neighbours = x.roll(shift, 0)
            if x.is_floating_point() and x.isfinite().all():
                return x.lerp(neighbours, shares.to(x).view(-1, *[1] * (x.ndim - 1)))
            if x.ndim != 2 or x.dtype not in (torch.int32, torch.int64):
                return x
            drawn = (self._drawn(x, values) for values, is_logits in answers if is_logits)
            others = next((own for own in drawn if own is not None), neighbours)
            is_replaced = torch.from_numpy(self._generator.random(x.shape)) < shares[:, None]
            return torch.where(is_replaced, others, x)

        result = mapped(piece, varied)
        if isinstance(piece, dict):
            result |= {key: x for key, x in piece.items() if "position" in str(key)}
        return result

    def _drawn(self, tokens: Tensor, logits: Tensor) -> Tensor | None:
        """None unless the logits at each position predict the next of these tokens."""
        if (
            logits.shape[:-1] != tokens.shape
            or not 0 <= tokens.min() <= tokens.max() < logits.shape[-1]
        ):
            return None
        result, gain = tokens.clone(), 0.0
        for row, own in enumerate(logits[:, :-1]):
            chances = widened(own).softmax(dim=-1)
            actual = chances.gather(1, tokens[row, 1:, None].to(chances.device))
            gain += float((actual * chances.shape[1]).clamp(min=1e-3).log().sum())
            levels = torch.from_numpy(self._generator.random((len(own), 1))).to(chances)
            found = torch.searchsorted(chances.cumsum_(dim=-1), levels).flatten()
            result[row, 1:] = found.clamp(max=chances.shape[1] - 1).cpu()
        return result if gain > 0 else None
