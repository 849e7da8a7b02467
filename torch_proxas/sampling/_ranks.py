"""What a sampler needs from torch.distributed."""

from typing import Any

import torch.distributed as dist

from .._checks import integer


class Ranks:
    """This process's place in the job. Looked up on use: Lightning starts the job late."""

    def __init__(self, rank: int | None, world_size: int | None) -> None:
        if (rank is None) != (world_size is None) and world_size != 1 and not _running():
            raise ValueError("pass rank and world_size together, or start torch.distributed first")
        self._size = None if world_size is None else integer("world_size", world_size, 1)
        self._rank = None if rank is None else integer("rank", rank, 0, self.size - 1)
        if self.rank >= self.size:
            raise ValueError(f"pass a rank below world_size={self.size}")

    @property
    def size(self) -> int:
        return self._size or (dist.get_world_size() if _running() else 1)

    @property
    def rank(self) -> int:
        if self._rank is not None:
            return self._rank
        return dist.get_rank() if self.size > 1 else 0

    @property
    def connected(self) -> bool:
        """Whether the ranks that share each draw are those of the default process group."""
        return self.size > 1 and _running() and dist.get_world_size() == self.size

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, in rank order."""
        if not self.connected:
            return [value]
        values = [None] * self.size
        dist.all_gather_object(values, value)
        return values


def _running() -> bool:
    return dist.is_available() and dist.is_initialized()
