"""Record scores on the device where they were computed, with no wait for it."""

from typing import Any

import torch
from torch import Tensor

from .._core._tensors import has_float64, is_sharded, on_host

LATE_REFUSAL = (
    "in the last epoch, update_scores got a score that is negative or not finite, or an index "
    "outside the data, and dropped that call; pass draw.indices and magnitudes such as gradient "
    "norms, and check that training has not diverged"
)


def can_stay_on_device(indices: Any, scores: Any) -> bool:
    """What has the wrong form goes to the host, whose checks name the fault."""
    if not isinstance(scores, Tensor) or not isinstance(indices, Tensor):
        return False
    if on_host(scores) or is_sharded(scores) or not has_float64(scores):
        return False
    is_integer = not (indices.is_floating_point() or indices.dtype == torch.bool)
    return is_integer and scores.ndim == 1 and indices.shape == scores.shape


def record_(scores: Tensor, where: Tensor, new: Tensor, smoothing: float) -> Tensor:
    """Returns whether the update was valid. One that is not changes nothing."""
    inside = where.clamp(0, len(scores) - 1)
    is_valid = ((inside == where) & (new >= 0) & (new < torch.inf)).all()
    # Equal indices all write the last one's score, so the order of writing does not matter.
    ordered, order = inside.sort(stable=True)
    new = new[order[torch.searchsorted(ordered, inside, right=True) - 1]]
    old = scores[inside]
    scores[inside] = torch.where(is_valid, smoothing * old + (1 - smoothing) * new, old)
    return is_valid
