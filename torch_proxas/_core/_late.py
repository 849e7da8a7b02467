"""Read figures from a device without waiting for it: each arrives one look late."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ._tensors import has_values, on_host


class LateReader:
    def __init__(self) -> None:
        self._under_way: Any = WeakIdKeyDictionary()

    def read(self, owner: Tensor, figures: Tensor) -> Tensor | None:
        """On the host, these figures. From a device, those of this owner's last call, if any."""
        if on_host(figures):
            return figures
        if not has_values(figures):
            return None
        earlier, arrival = self._under_way.get(owner, (None, None))
        self._under_way[owner] = _start_copy(figures)
        if arrival is not None:
            # It marks a point of the last look, so the work queued since then goes on.
            arrival.synchronize()
        return earlier


def _start_copy(x: Tensor) -> tuple[Tensor, Any]:
    if not x.is_cuda:
        return x.cpu(), None
    with torch.cuda.device(x.device):
        copy, arrival = x.to("cpu", non_blocking=True), torch.cuda.Event()
        arrival.record()
    return copy, arrival
