"""A user's own score for each weight: the argument `importance`."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core._tensors import has_values, whole, working_dtype

Importance = Callable[[str, Tensor], Tensor]
# Scores stay within this range, so that the ratio of a weight to its score is finite.
_LEAST, _MOST = 1e-30, 1e30
# The lowest score counts as near 0 if a weight's mean score is this many times as large.
_NEAR_ZERO = 5


def own_scores(importance: Any, name: str, dense: Tensor, ignored: Tensor | None = None) -> Tensor:
    """The checked scores of a whole weight, which is gathered if it is sharded.

    Elements that are `ignored` score 0, whatever the function says.
    """
    weight = _copy(dense)
    try:
        scores = importance(name, weight)
    except Exception as error:
        error.add_note(f"This came from importance({name!r}, weight).")
        raise
    return _checked(scores, name, weight, ignored)


@torch.no_grad()
def rehearse(importance: Any, named: list[tuple[str, Tensor]]) -> None:
    """Refuse bad scores before the run begins."""
    try:
        inspect.signature(importance).bind("name", "weight")
    except TypeError:
        raise TypeError(
            f"importance must be a function (name, weight) -> Tensor, got {importance!r}"
        ) from None
    except ValueError:
        pass  # Some built-in functions have no signature.
    for name, p in (pair for pair in named if has_values(pair[1])):
        weight = _copy(p)
        try:
            with torch.random.fork_rng([p.device] * p.is_cuda):
                scores = importance(name, weight)
        except Exception:
            # It may need gradients, which do not exist yet. A real fault shows at a ranking.
            continue
        _checked(scores, name, weight, weight == 0)


def positive_keys(scores: list[Tensor]) -> tuple[list[Tensor], bool]:
    """Positive numbers in the order of the scores, and whether they also keep their ratios."""
    least = min((float(x.min()) for x in scores if has_values(x)), default=0.0)
    if least >= 0:
        scores = [x.clamp_(max=_MOST) for x in scores]
        # Scores that lie far from 0 would all seem to be near the pruned ones.
        is_offset = 0 < least < _MOST and all(float(x.mean()) < _NEAR_ZERO * least for x in scores)
        return [x.sub_(least if is_offset else 0).clamp_(min=_LEAST) for x in scores], True
    keys = []
    for x in scores:
        # A float's bits are in the order of its size. A third of their range fits around 2.0.
        sizes = x.float().abs().view(torch.int32) // 3
        keys.append((torch.where(x < 0, -sizes, sizes) + 0x40000000).view(torch.float32))
    return keys, False


def _copy(dense: Tensor) -> Tensor:
    return whole(dense.detach()).to(working_dtype(dense.dtype), copy=True)


def _checked(scores: Any, name: str, weight: Tensor, ignored: Tensor | None) -> Tensor:
    if not isinstance(scores, Tensor) or scores.shape != weight.shape:
        got = (
            f"shape {tuple(scores.shape)}" if isinstance(scores, Tensor) else type(scores).__name__
        )
        raise ValueError(
            f"importance gave {got} for {name}; it must return a tensor of the weight's shape "
            f"{tuple(weight.shape)}. To score whole rows or columns, use .expand_as(weight)"
        )
    scores = weight.copy_(whole(scores.detach()).clone())
    if ignored is not None:
        scores.masked_fill_(ignored, 0)
    if has_values(scores) and scores.isnan().any():
        raise ValueError(
            f"importance gave NaN for {name}; check for 0 / 0 in it, and whether training diverged"
        )
    return scores
