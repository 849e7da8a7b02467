"""Optimizers that do not add their move to a weight, but overwrite it from a copy of their own."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..._core._tensors import has_values, is_wide, local, on_host
from .._engine._buffers import without_ours

# A copy may be made as late as in the first step, so it is sought before and after that step.
_SEARCHES, _DEPTH = 2, 6
_WATCHED_STEPS, _SAMPLE = 64, 1024


class Masters:
    """The float32 *master* copies of 16-bit weights. They are known by their values."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer, self._searches_left = optimizer, _SEARCHES
        self._found: dict[Tensor, Tensor] = {}

    @torch.no_grad()
    def search(self, params: list[Tensor]) -> None:
        if not self._searches_left:
            return
        self._searches_left -= 1
        narrow = [p for p in params if not is_wide(p) and has_values(p) and p not in self._found]
        wanted = defaultdict(list)
        # A weight that is all zero would equal a new moment too.
        for p in (p for p in narrow if local(p).any()):
            wanted[_fingerprint(local(p))].append(p)
        kinds, ids = {key[:2] for key in wanted}, set(map(id, self._found.values()))
        homes = [self._optimizer, *map(vars, narrow)]
        for x in _tensors_of(homes, _DEPTH) if wanted else ():
            for dtype in (dtype for shape, dtype in kinds if shape == local(x).shape):
                rounded = local(x).to(dtype)
                for p in wanted.get(_fingerprint(rounded), ()):
                    is_free = p not in self._found and id(x) not in ids
                    if is_free and torch.equal(rounded.to(p.device), local(p)):
                        self._found[p] = x
                        ids.add(id(x))

    @torch.no_grad()
    def follow_model(self) -> None:
        """Each takes its weight's value, and keeps the low bits that the weight cannot hold."""
        for p, master in self._found.items():
            own, weight = local(master), local(p).to(master.device)
            own.sub_(own.to(p.dtype)).add_(weight)
            # Low bits of a weight that has since become much smaller would now change it.
            own.copy_(own.where(own.to(p.dtype) == weight, weight))


def _fingerprint(x: Tensor) -> tuple[torch.Size, torch.dtype, float]:
    return x.shape, x.dtype, float(x.flatten()[:_SAMPLE].cpu().double().sum())


def _tensors_of(value: Any, depth: int) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        if type(local(value)) in (Tensor, nn.Parameter) and is_wide(value) and has_values(value):
            yield value
        return
    value = vars(value) if isinstance(value, Optimizer) else value
    parts = without_ours(value).values() if isinstance(value, Mapping) else value
    for part in parts if depth and isinstance(value, Mapping | list | tuple) else ():
        yield from _tensors_of(part, depth - 1)


class OverwriteWatch:
    """Warns if the optimizer takes back what the prox did between two of its steps."""

    def __init__(self) -> None:
        self._steps_left = _WATCHED_STEPS
        # A sample of one weight, before and after the optimizer's last moves.
        self._samples: list[Tensor] = []
        self._watched: Tensor | None = None

    def note(self, params: list[Tensor], *, is_after: bool) -> None:
        """Only on the CPU, where reading costs nothing."""
        matrices = (p for p in params if p.ndim > 1 and p.numel())
        if not self._steps_left or (p := next(matrices, None)) is None or not on_host(p):
            return
        if len(self._samples) % 2 != is_after or p is not self._watched:
            # A step was cut short, or the weight was replaced.
            self._samples, self._watched = [], p
            if is_after:
                return
        self._samples.append(p.detach()[: _SAMPLE // p[0].numel() + 1].float().clone())
        if len(self._samples) < 4:
            return
        start, moved, changed, end = self._samples
        del self._samples[:2]
        self._steps_left -= 1
        is_telling = (changed - moved).norm() > 3 * (moved - start).norm()
        if is_telling and (end - moved).norm() < 0.3 * (end - changed).norm():
            self._steps_left = 0
            warnings.warn(
                "this optimizer overwrites the weights from its own copy, and so takes back what "
                "the prox does; prune with an optimizer that adds its move, such as AdamW",
                stacklevel=2,
            )
