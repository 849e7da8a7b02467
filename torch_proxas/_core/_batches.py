"""Count the examples in a batch of any form."""

from collections.abc import Mapping
from typing import Any


def length_of(batch: Any) -> int | None:
    """None unless all its parts agree on it."""
    if shape := getattr(batch, "shape", None):
        return shape[0]
    if isinstance(batch, Mapping):
        batch = list(batch.values())
    if not isinstance(batch, list | tuple):
        return None
    if all(isinstance(part, str | bytes | int | float) for part in batch):
        return len(batch)
    lengths = {length for length in map(length_of, batch) if length is not None}
    return lengths.pop() if len(lengths) == 1 else None
