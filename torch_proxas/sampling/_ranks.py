"""What a sampler needs from torch.distributed."""

import itertools
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from .._core._checks import integer

# Above the seeds that are drawn from torch's generator, and those that people choose.
_COUNTED_SEEDS = itertools.count(2**62)


class Ranks:
    """This process's place in the job. Looked up on use: Lightning starts the job late."""

    _group: Any = None

    def __init__(self, rank: int | None, world_size: int | None, group: Any = None) -> None:
        if group is not None:
            rank, world_size = _place_in(group, rank, world_size)
        if (rank is None) != (world_size is None) and world_size != 1 and not _running():
            raise ValueError("pass rank and world_size together, or start torch.distributed first")
        self._group = group
        self._size = None if world_size is None else integer("world_size", world_size, 1)
        self._rank = None if rank is None else integer("rank", rank, 0, self.size - 1)
        if self.rank >= self.size:
            raise ValueError(f"pass a rank below world_size={self.size}")

    def __deepcopy__(self, memo: Any) -> Self:
        # Nothing here changes, and a process group cannot be copied.
        return self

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
        """Whether the ranks that share each draw are those of a known process group."""
        return self.size > 1 and _running() and dist.get_world_size(self._group) == self.size

    @property
    def unreachable(self) -> bool:
        """Whether a job runs, but nothing says which of its ranks share each draw."""
        return self.size > 1 and _running() and not self.connected

    def default_seed(self) -> int:
        if self._group is not None and self.size < dist.get_world_size():
            # Peers in other groups need it too, and a collective over the whole job could hang.
            return next(_COUNTED_SEEDS)
        return int(torch.randint(2**62, (), device="cpu"))

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, in rank order."""
        if not self.connected:
            return [value]
        values = [None] * self.size
        dist.all_gather_object(values, value, self._group)
        return values

    def joined(self, part: Tensor, lengths: list[int]) -> Tensor:
        """Every rank's vector, end to end. It stays on its device."""
        if not self.connected:
            return part
        whole, start = part.new_zeros(sum(lengths)), sum(lengths[: self.rank])
        whole[start : start + len(part)] = part
        dist.all_reduce(whole, group=self._group)
        return whole


def _place_in(group: Any, rank: int | None, world_size: int | None) -> tuple[int, int]:
    if not _running() or not isinstance(group, dist.ProcessGroup):
        raise ValueError(
            "process_group must be a group of the running job that holds this rank, such as "
            f'mesh.get_group("dp"), got {group!r}'
        )
    place = dist.get_rank(group), dist.get_world_size(group)
    if rank not in (None, place[0]) or world_size not in (None, place[1]):
        raise ValueError(
            f"rank={rank} and world_size={world_size} conflict with process_group, in which this "
            f"is rank {place[0]} of {place[1]}; pass process_group alone"
        )
    return place


def _running() -> bool:
    return dist.is_available() and dist.is_initialized()
