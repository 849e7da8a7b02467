"""The ranks that calibrate together. Without a process group, each call does nothing."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Team:
    def __init__(self, group: Any, device: torch.device) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                f"process_group must be a process group, such as dist.group.WORLD, got {group!r}"
            )
        self._group: Any = group
        self._device = device
        self.rank = 0 if group is None else dist.get_rank(group)

    def gathered(self, value: Any) -> list[Any]:
        if self._group is None:
            return [value]
        values = [None] * dist.get_world_size(self._group)
        dist.all_gather_object(values, value, self._group)
        return values

    def sum_(self, tensors: Iterable[Tensor]) -> None:
        for x in tensors if self._group is not None else ():
            dist.all_reduce(values := x.to(self._device).contiguous(), group=self._group)
            x.copy_(values)

    def agree_(self, tensors: Iterable[Tensor]) -> None:
        """All take the first rank's values, since devices may round differently."""
        for x in tensors if self._group is not None else ():
            values = x.to(self._device).contiguous()
            dist.broadcast(values, dist.get_global_rank(self._group, 0), self._group)
            x.copy_(values)

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """If the block raises on one rank, it does on all, and none waits for ever."""
        try:
            yield
        except BaseException as error:
            self.gathered(repr(error))
            raise
        for rank, failure in enumerate(self.gathered(None)):
            if failure is not None:
                raise RuntimeError(f"prune failed on rank {rank}: {failure}")
