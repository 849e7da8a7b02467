"""The one update rule: x ← prox(x - lr · d), for any gradient estimate d."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._core._packs import Pack, packs_of
from ..._core._tensors import (
    Step,
    all_wide,
    is_sharded,
    local,
    locals_of,
    summed_over_shards,
    working_dtype,
)
from ...prox._operand import Operand
from ._buffers import buffer
from ._group import ProxGroup

# Keyed by id: hashing a tensor runs Python code.
Directions = Mapping[int, Tensor]


def gradients(params: Iterable[Tensor]) -> dict[int, Tensor]:
    """Dense gradients, laid out as their parameters, of those that have one."""
    found = {}
    for p in params:
        grad: Any = p.grad
        if grad is None:
            continue
        if grad.is_sparse:
            grad = grad.to_dense()
        elif is_sharded(grad) and grad.placements != p.placements:  # type: ignore[attr-defined]
            grad = grad.redistribute(placements=p.placements)  # type: ignore[attr-defined]
        found[id(p)] = grad
    return found


def clipping_factors(groups: list[ProxGroup], directions: Directions) -> list[Tensor | None]:
    """For each group that sets `max_grad_norm`, what brings their joint norm down to it."""
    limits = [group["max_grad_norm"] for group in groups]
    alike = defaultdict(list)
    for group in (group for group in groups if group["max_grad_norm"] is not None):
        for d in (directions[id(p)] for p in group.params if id(p) in directions):
            layout: Any = is_sharded(d) and (d.device_mesh, d.placements)  # type: ignore[attr-defined]
            alike[d.dtype, layout].append(d)
    if not alike:
        return [None] * len(groups)
    squares = [summed_over_shards(members[0], _squared_norm(members)) for members in alike.values()]
    total = torch.stack([x.to(squares[0].device) for x in squares]).sum().sqrt() + 1e-6
    return [None if limit is None else (limit / total).clamp(max=1) for limit in limits]


def _squared_norm(tensors: list[Tensor]) -> Tensor:
    zero = local(tensors[0]).new_zeros((), dtype=working_dtype(tensors[0].dtype))
    norms = [torch.linalg.vector_norm(pack.read(0)).to(zero.device) for pack in packs_of(tensors)]
    return torch.stack([zero, *norms]).square().sum()


def update_group_(
    group: ProxGroup,
    directions: Directions,
    lr: Step,
    clip: Tensor | None,
    scales: list[Tensor] | None,
) -> None:
    """Step one group. As in SGD, a parameter without a direction rests, but it takes the prox."""
    weights = group.open()
    params = weights.targets
    move = _Move(lr, clip, group["pruned_grad_scale"], group["weight_decay"], scales is not None)
    moving = [params, weights.sources, *([] if scales is None else [scales])]
    if not directions.keys() >= set(map(id, params)):
        moving = [
            [x for x, p in zip(xs, params, strict=True) if id(p) in directions] for xs in moving
        ]
    moving.insert(2, [directions[id(p)] for p in moving[0]])
    if group["momentum"]:
        velocities = [buffer(group.state, p, "momentum_buffer") for p in moving[0]]
        for pack in move.packs(*moving, velocities):
            torch._foreach_mul_(pack.columns[-1], group["momentum"])
            torch._foreach_add_(pack.columns[-1], move.direction(pack))
        moving, move = [*moving[:2], velocities], _Move(lr)
    if all_wide(moving[1]):
        for pack in move.packs(*moving):
            move.apply_(pack.columns[1], pack)
    else:
        weights = _MovedWhenRead(weights, moving, move)
    step = group.progress.effective_step(lr, group["momentum"])
    group.project(weights, group.progress.count_step(step, cumulative=group["latent"]))
    group.record_weights()


@dataclass
class _Move:
    """Works on packs of the model's weights, the weights that move, their directions, and any
    scales of their steps."""

    lr: Step
    clip: Tensor | None = None
    pruned_scale: float = 1
    decay: float = 0
    has_scales: bool = False

    @property
    def _is_plain(self) -> bool:
        return self.clip is None and self.pruned_scale == 1 and not (self.decay or self.has_scales)

    def packs(self, *lists: list[Tensor]) -> Iterable[Pack]:
        if not self._is_plain or isinstance(self.lr, Tensor) or not all_wide(lists[2]):
            return packs_of(*lists)
        # No temporary is made, so everything can go at once.
        return [Pack([], list(map(locals_of, lists)))] if lists[0] else []

    def direction(self, pack: Pack) -> list[Tensor]:
        """Clipped, scaled where the weight is pruned, and with weight decay."""
        if self._is_plain:
            return pack.widened(2)
        d = pack.read(2, copy=True)
        if self.clip is not None:
            d.mul_(self.clip.to(d.device))
        if self.pruned_scale != 1:
            d.mul_(pruned_scales(pack.read(0), self.pruned_scale))
        if self.decay:
            d.add_(pack.read(1), alpha=self.decay)
        return pack.split(d.mul_(pack.read(3)) if self.has_scales else d)

    def apply_(self, xs: list[Tensor], pack: Pack) -> None:
        if isinstance(self.lr, Tensor):
            torch._foreach_sub_(xs, torch._foreach_mul(self.direction(pack), self.lr))
        else:
            torch._foreach_add_(xs, self.direction(pack), alpha=-self.lr)


def pruned_scales(weights: Tensor, scale: float) -> Tensor:
    """`scale` where the weight is zero, and 1 elsewhere."""
    return weights.sign().abs_().mul_(1 - scale).add_(scale)


class _MovedWhenRead(Operand):
    """Narrow weights cannot hold x - lr · d, so each pack is moved whenever the prox reads it."""

    def __init__(self, weights: Operand, moving: list[list[Tensor]], move: _Move) -> None:
        self._move, self._moving = move, {id(p): i for i, p in enumerate(moving[0])}
        # The lists must stay aligned, so a weight that does not move fills its own places in them.
        beside = [
            [xs[self._moving[id(p)]] if id(p) in self._moving else p for p in weights.targets]
            for xs in moving[2:]
        ]
        super().__init__(weights.targets, weights.targets, weights.input_dims, beside)

    def read(self, pack: Pack, *, to_change: bool = False) -> Tensor:
        values = pack.read(1, copy=True)
        pieces = pack.split(values)
        moving = [i for i, own in enumerate(pack.owners) if id(self.targets[own]) in self._moving]
        if moving:
            columns = [[column[i] for i in moving] for column in pack.columns]
            self._move.apply_([pieces[i] for i in moving], pack._replace(columns=columns))
        return values

    def pass_through_(self) -> None:
        self.map_(lambda values: None)
