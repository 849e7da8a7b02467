"""Run an elementwise function over many tensors in pieces of a good size.

On the CPU a piece fits the cache, so a chain of operations reads memory once. Small tensors are
packed together everywhere, so the number of kernels does not grow with the number of tensors.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._tensors import local, widened

_CPU_BLOCK_PER_THREAD = 1 << 16
_CPU_PACK_BELOW = 1 << 12
_DEVICE_PACK = 1 << 24


def cpu_block_size() -> int:
    return _CPU_BLOCK_PER_THREAD * torch.get_num_threads()


def map_blocks_(
    function_: Callable[[Tensor], object], tensors: Sequence[Tensor], *, split: bool = True
) -> None:
    """Apply an in-place elementwise function, in at least float32, to every element."""
    small: dict[tuple[torch.device, torch.dtype], list[Tensor]] = defaultdict(list)
    # torch 2.6 unpacks an empty tensor in another shape.
    for x in filter(Tensor.numel, map(local, tensors)):
        if x.numel() < (_CPU_PACK_BELOW if x.is_cpu else _DEVICE_PACK):
            small[x.device, x.dtype].append(x)
        else:
            _map_large_(function_, x, split)
    for (device, _), members in small.items():
        limit = cpu_block_size() if device.type == "cpu" else _DEVICE_PACK
        pack, size = [], 0
        for x in members:
            pack.append(x)
            size += x.numel()
            if size >= limit or x is members[-1]:
                _map_packed_(function_, pack)
                pack, size = [], 0


def _map_large_(function_: Callable[[Tensor], object], x: Tensor, split: bool) -> None:
    if not x.is_contiguous():
        # Channels-last and transposed tensors are contiguous in another order of dimensions.
        x = x.permute(sorted(range(x.ndim), key=x.stride, reverse=True))
        if not x.is_contiguous():
            _map_packed_(function_, [x])
            return
    flat = x.detach().view(-1)
    for block in flat.split(cpu_block_size()) if split and x.is_cpu else [flat]:
        work = widened(block)
        function_(work)
        if work is not block:
            block.copy_(work)


def _map_packed_(function_: Callable[[Tensor], object], pack: list[Tensor]) -> None:
    flat = widened(torch._utils._flatten_dense_tensors(pack).detach())
    function_(flat)
    torch._foreach_copy_(pack, torch._utils._unflatten_dense_tensors(flat, pack))
