"""Work on sharded tensors without gathering them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ._tensors import is_sharded


class RowShards(NamedTuple):
    """The ranks that hold consecutive rows of some tensors, as under FSDP2, and our place."""

    group: Any
    rank: int
    size: int

    def summed_(self, part: Tensor) -> Tensor:
        dist.all_reduce(part, group=self.group)
        return part

    def before(self, part: Tensor) -> Tensor:
        """The sum of a scalar over the ranks before this one."""
        slots = torch.arange(self.size, device=part.device) == self.rank
        return self.summed_(slots * part)[: self.rank].sum()


def row_shards(tensors: Sequence[Any]) -> RowShards | None:
    """None unless all are sharded along dimension 0 alone, and among the same ranks."""
    if not all(map(is_sharded, tensors)):
        return None
    (mesh, placements), *others = {(x.device_mesh, x.placements) for x in tensors}
    dims = [dim for dim, placement in enumerate(placements) if not placement.is_replicate()]
    if others or len(dims) != 1:
        return None
    # A strided shard, of a weight that is also tensor-parallel, has a class of its own.
    if type(placements[dims[0]]).__name__ != "Shard" or placements[dims[0]].dim != 0:
        return None
    return RowShards(mesh.get_group(dims[0]), mesh.get_coordinate()[dims[0]], mesh.size(dims[0]))
