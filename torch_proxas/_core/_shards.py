"""Work on sharded tensors without gathering them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch.distributed as dist
from torch import Tensor

from ._tensors import is_sharded


class Sharers(NamedTuple):
    """The ranks that hold consecutive parts of some tensors, and our place among them."""

    group: Any
    rank: int
    size: int

    def summed_(self, part: Tensor) -> Tensor:
        dist.all_reduce(part, group=self.group)
        return part

    def before(self, part: Tensor) -> Tensor:
        """The sum over the ranks before this one."""
        return self.stacked(part)[: self.rank].sum(0)

    def stacked(self, part: Tensor) -> Tensor:
        """Every rank's part, in order."""
        slots = part.new_zeros(self.size, *part.shape)
        slots[self.rank].copy_(part)
        return self.summed_(slots)


def row_shards(tensors: Sequence[Any]) -> Sharers | None:
    """None unless all are sharded along dimension 0 alone, and among the same ranks."""
    if not all(map(is_sharded, tensors)):
        return None
    (mesh, placements), *others = {(x.device_mesh, x.placements) for x in tensors}
    dims = [dim for dim, placement in enumerate(placements) if not placement.is_replicate()]
    if others or len(dims) != 1:
        return None
    return _along(mesh, dims[0]) if _is_plain_shard(placements[dims[0]], 0) else None


def holds_runs(x: Any, dim: int, length: int) -> bool:
    """Whether each rank holds whole runs of this length along a dimension."""
    cuts = _cuts(x, dim)
    if len(cuts) != 1:
        return not cuts
    per_rank = -(-x.shape[dim] // x.device_mesh.size(cuts[0]))
    return _is_plain_shard(x.placements[cuts[0]], dim) and per_rank % length == 0


def first_index(x: Any, dim: int) -> int:
    """Where this rank's part begins along a dimension."""
    first, length = 0, x.shape[dim]
    # A strided shard divides what the others leave.
    for cut in sorted(_cuts(x, dim), key=lambda i: not _is_plain_shard(x.placements[i], dim)):
        per_rank = -(-length // x.device_mesh.size(cut))
        skipped = min(x.device_mesh.get_coordinate()[cut] * per_rank, length)
        first, length = first + skipped, min(per_rank, length - skipped)
    return first


def sharers_of_slices(x: Any, dim: int) -> list[Sharers]:
    """The sets of ranks that hold other parts of this rank's slices along a dimension."""
    others = (cut for other in range(x.ndim) if other != dim for cut in _cuts(x, other))
    return [_along(x.device_mesh, cut) for cut in others]


def slice_vector(x: Any, dim: int, part: Tensor) -> Tensor:
    """One value for each of this rank's slices, as a vector that is sharded as they are."""
    if not is_sharded(x):
        return part
    from torch.distributed.tensor import Replicate

    placements: list[Any] = [Replicate()] * len(x.placements)
    for cut in _cuts(x, dim):
        own = x.placements[cut]
        stride = {"split_factor": own.split_factor} if hasattr(own, "split_factor") else {}
        placements[cut] = type(own)(0, **stride)
    layout = {"shape": x.shape[dim : dim + 1], "stride": (1,), "run_check": False}
    return type(x).from_local(part, x.device_mesh, placements, **layout)


def _cuts(x: Any, dim: int) -> list[int]:
    """The dimensions of the mesh along which a dimension of the tensor is sharded."""
    placements = x.placements if is_sharded(x) else ()
    return [i for i, placement in enumerate(placements) if getattr(placement, "dim", None) == dim]


def _is_plain_shard(placement: Any, dim: int) -> bool:
    # A strided shard, of a weight that is also tensor-parallel, has a class of its own.
    return type(placement).__name__ == "Shard" and placement.dim == dim


def _along(mesh: Any, dim: int) -> Sharers:
    return Sharers(mesh.get_group(dim), mesh.get_coordinate()[dim], mesh.size(dim))
