"""The average gradient over many batches."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..._core._packs import add_all_, packs_of
from ..._core._tensors import local, widened, working_dtype
from ..._core._wrappers import ddp_in
from ._batch_weights import weighted_batches
from ._update import Directions


def average_gradient(
    evaluate: Callable[[Any], tuple[Any, Directions]],
    batches: Iterable[Any],
    params: list[Tensor],
    module: nn.Module | None,
) -> tuple[Tensor | None, list[Tensor]]:
    """The average loss, and this rank's part of each parameter's average gradient."""
    ddp = ddp_in(module)
    # With these options, DDP's bookkeeping breaks if gradients are cleared under no_sync.
    syncs = ddp is not None and (ddp.static_graph or ddp.find_unused_parameters)
    sums = {id(p): torch.zeros_like(local(p), dtype=working_dtype(p.dtype)) for p in params}
    loss_sum: Tensor | None = None
    seen = total = 0
    with contextlib.nullcontext() if ddp is None or syncs else ddp.no_sync():
        for weight, batch in weighted_batches(batches):
            # Ranks' batches may differ in size, so the weight goes in before DDP averages.
            with _scaled_gradients(params if syncs else [], weight):
                loss, found = evaluate(batch)
            seen += 1
            if not found:
                continue
            add_all_([sums[key] for key in found], list(found.values()), 1 if syncs else weight)
            # Free these gradients before the next batch allocates its own.
            del found
            if loss is not None:
                weighted = weight * widened(
                    torch.as_tensor(loss, device=getattr(loss, "device", "cpu")).detach()
                )
                loss_sum = weighted if loss_sum is None else loss_sum + weighted
            total += weight
    if not seen:
        raise ValueError("anchor got no batches; pass a loader, not an iterator that is used up")
    if not total:
        raise RuntimeError("the closure left no gradient for any batch; it must call backward()")
    sampler: Any = getattr(batches, "batch_sampler", None)
    if not getattr(sampler, "_is_random", True) and seen != len(sampler):
        raise RuntimeError(
            "the anchor's FullSampler was resumed in mid-pass and gave only part of the data; "
            "call anchor again, and leave that sampler out of checkpoints"
        )
    if ddp is not None and loss_sum is not None:
        loss_sum = loss_sum.to(params[0].device)
    averages = [*sums.values(), *([] if loss_sum is None else [loss_sum])]
    if ddp is None:
        torch._foreach_div_(averages, total)
    else:
        _average_across_ranks_(averages, averages[0].new_full((), total), ddp.process_group)
    return loss_sum, list(sums.values())


@contextlib.contextmanager
def _scaled_gradients(params: list[Tensor], factor: int) -> Iterator[None]:
    with contextlib.ExitStack() as hooks:
        for p in params if factor != 1 else ():
            hooks.enter_context(p.register_hook(functools.partial(torch.mul, other=factor)))
        yield


def _average_across_ranks_(sums: list[Tensor], count: Tensor, group: Any) -> None:
    for pack in packs_of([*sums, count], cached=False):
        dist.all_reduce(values := pack.read(0), group=group)
        pack.write_(0, values)
    torch._foreach_div_(sums, count)
