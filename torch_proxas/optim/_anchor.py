"""The average gradient over many batches."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._draw import find_draw
from .._tensors import local, widened, working_dtype
from ._update import Directions


def average_gradient(
    evaluate: Callable[[Any], tuple[Any, Directions]],
    batches: Iterable[Any],
    params: list[Tensor],
    module: nn.Module | None,
) -> tuple[Tensor | None, list[Tensor]]:
    """The average loss, and this rank's part of each parameter's average gradient."""
    owners = () if module is None else module.modules()
    ddp = next((m for m in owners if isinstance(m, DistributedDataParallel)), None)
    sums = {id(p): torch.zeros_like(local(p), dtype=working_dtype(p.dtype)) for p in params}
    loss_sum: Tensor | None = None
    total = 0
    with contextlib.nullcontext() if ddp is None else ddp.no_sync():
        for batch in batches:
            weight = _weight(batch)
            loss, found = evaluate(batch)
            if found:
                grads = [local(grad) for grad in found.values()]
                torch._foreach_add_([sums[key] for key in found], grads, alpha=weight)
            if loss is not None:
                weighted = weight * widened(torch.as_tensor(loss).detach())
                loss_sum = weighted if loss_sum is None else loss_sum + weighted
            total += weight
    if total == 0:
        raise ValueError("anchor got no batches; pass a loader, not an iterator that is used up")
    sampler: Any = getattr(batches, "batch_sampler", None)
    if not getattr(sampler, "_is_random", True) and total != len(sampler):
        raise RuntimeError(
            "the anchor's FullSampler was resumed in mid-pass and gave only part of the data; "
            "call anchor again, and leave that sampler out of checkpoints"
        )
    averages = [*sums.values(), *([] if loss_sum is None else [loss_sum])]
    if ddp is None:
        torch._foreach_div_(averages, total)
    else:
        _average_across_ranks_(averages, total, ddp.process_group)
    return loss_sum, list(sums.values())


def _average_across_ranks_(sums: list[Tensor], total: int, group: Any) -> None:
    parts = [x.flatten().to(sums[0].device) for x in (*sums, sums[0].new_full((1,), total))]
    flat = torch.cat(parts)
    dist.all_reduce(flat, group=group)
    for x, average in zip(sums, (flat / flat[-1]).split([len(p) for p in parts]), strict=False):
        x.copy_(average.view(x.shape))


def _weight(batch: Any) -> int:
    """A batch with a Draw estimates the whole mean by itself; any other counts by its length."""
    if find_draw(batch) is not None:
        return 1
    length = _length(batch)
    if length is None:
        raise ValueError(
            f"anchor cannot tell how many examples a {type(batch).__name__} batch holds; "
            "use weighted_loader(dataset, FullSampler(len(dataset), batch_size))"
        )
    return length


def _length(batch: Any) -> int | None:
    if shape := getattr(batch, "shape", None):
        return shape[0]
    if isinstance(batch, Mapping):
        batch = list(batch.values())
    if not isinstance(batch, list | tuple):
        return None
    if all(isinstance(part, str | bytes | int | float) for part in batch):
        return len(batch)
    lengths = {length for length in map(_length, batch) if length is not None}
    return lengths.pop() if len(lengths) == 1 else None
