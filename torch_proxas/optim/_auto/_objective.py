"""The objective that `lr="auto"` watches: the mean loss, the penalties and weight decay."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..._core._tensors import is_sharded, sent, working_dtype
from ..._core._wrappers import ddp_in
from ...prox._base import Penalty
from .._engine._group import ProxGroup
from ._sums import summed


def penalty_at(
    groups: Sequence[ProxGroup], point: list[Tensor], *, is_feasible: bool = False
) -> float:
    """Infinite outside a constraint; and during a ramp, when objectives cannot be compared."""
    total, tensors = 0.0, iter(point)
    for group in groups:
        xs, penalty = [next(tensors) for _ in group.trainable], group.penalty
        if group["weight_decay"]:
            total += group["weight_decay"] / 2 * summed(lambda x: [x * x], xs)[0]
        if penalty is None or not xs:
            continue
        if min(group.progress.strength, group.progress.last_strength) < 1:
            return math.inf
        if not penalty._is_constraint:
            total += penalty._joint_value(xs)
        elif not is_feasible and not _meets(penalty, group, xs):
            return math.inf
    return total


def _meets(constraint: Penalty, group: ProxGroup, xs: list[Tensor]) -> bool:
    # In the model's own dtype, to which the levels of Quantize are rounded.
    nearest = [x.to(p.dtype, copy=True) for x, p in zip(xs, group.trainable, strict=True)]
    constraint._projection._apply_(group.operand(group.trainable, nearest), 0.0)
    return summed(lambda x, y: [(x - y).abs_()], xs, nearest)[0] == 0


def _loss_groups(params: list[Tensor], module: nn.Module | None) -> list[Any]:
    """The process groups whose ranks each see a part of every batch."""
    if not dist.is_available() or not dist.is_initialized() or dist.get_world_size() == 1:
        return []
    if meshes := [p.device_mesh for p in params if is_sharded(p)]:  # type: ignore[attr-defined]
        groups = max(meshes, key=lambda mesh: mesh.size()).get_all_groups()
    elif module is None:
        raise ValueError(
            'on several ranks, lr="auto" must know whose losses to average; pass module=model, '
            "the model as DDP has wrapped it"
        )
    else:
        groups = []
    return groups + ([] if (ddp := ddp_in(module)) is None else [ddp.process_group])


def mean_losses(
    losses: Sequence[Any], params: list[Tensor], module: nn.Module | None
) -> list[float]:
    """Over the ranks that share each batch."""
    groups, like = _loss_groups(params, module), params[0]
    for loss in losses:
        if loss is None or (isinstance(loss, Tensor) and loss.numel() != 1):
            raise RuntimeError(
                'lr="auto" watches the objective, so the closure must return the loss on which '
                "it called backward()"
            )
    if not groups:
        return [float(loss) for loss in losses]
    dtype = working_dtype(like.dtype)
    values = torch.stack([sent(loss, like.device, dtype).reshape(()) for loss in losses])
    for group in groups:
        dist.all_reduce(values, group=group)
    return (values / math.prod(map(dist.get_world_size, groups))).tolist()
