"""The one update rule: x ← prox(x - lr · d), for any gradient estimate d."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._packs import Pack, packs_of
from .._tensors import (
    Step,
    all_wide,
    is_sharded,
    local,
    locals_of,
    summed_over_shards,
    working_dtype,
)
from ..prox._operand import Operand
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


def update_group_(group: ProxGroup, directions: Directions, lr: Step, clip: Tensor | None) -> None:
    """Step one group. As in SGD, a parameter without a direction rests, but it takes the prox."""
    weights = group.open(group.trainable)
    move = _Move(group, lr, clip)
    params, xs = weights.targets, weights.sources
    if not directions.keys() >= set(map(id, params)):
        moving = weights.only([i for i, p in enumerate(params) if id(p) in directions])
        params, xs = moving.targets, moving.sources
    ds = [directions[id(p)] for p in params]
    if group["momentum"]:
        velocities = [buffer(group.state, p, "momentum_buffer") for p in params]
        for pack in move.packs(params, xs, ds, velocities):
            torch._foreach_mul_(pack.columns[-1], group["momentum"])
            torch._foreach_add_(pack.columns[-1], move.direction(pack))
        ds, move = velocities, _Move(None, lr, None)
    if all_wide(xs):
        for pack in move.packs(params, xs, ds):
            move.apply_(pack.columns[1], pack)
    else:
        weights = _MovedWhenRead(weights, dict(zip(map(id, params), ds, strict=True)), move)
    step = group.effective_step(lr, group["momentum"])
    group.project(weights, group.count_step(step, cumulative=group["latent"]))
    group.sign()


class _Move:
    """Works on packs of the model's weights, the weights that move, and their directions."""

    def __init__(self, group: ProxGroup | None, lr: Step, clip: Tensor | None) -> None:
        self._lr, self._clip = lr, clip
        self._pruned_scale = 1 if group is None else group["pruned_grad_scale"]
        self._decay = 0 if group is None else group["weight_decay"]

    def packs(self, *lists: list[Tensor]) -> Iterable[Pack]:
        is_plain = self._clip is None and self._pruned_scale == 1 and not self._decay
        if not is_plain or isinstance(self._lr, Tensor) or not all_wide(lists[2]):
            return packs_of(*lists)
        # No temporary is made, so everything can go at once.
        return [Pack([], [locals_of(tensors) for tensors in lists])] if lists[0] else []

    def direction(self, pack: Pack) -> list[Tensor]:
        """Clipped, scaled where the weight is pruned, and with weight decay."""
        if self._clip is None and self._pruned_scale == 1 and not self._decay:
            return pack.widened(2)
        d = pack.read(2, copy=True)
        if self._clip is not None:
            d.mul_(self._clip.to(d.device))
        if self._pruned_scale != 1:
            d.mul_(pruned_scales(pack.read(0), self._pruned_scale))
        if self._decay:
            d.add_(pack.read(1), alpha=self._decay)
        return pack.split(d)

    def apply_(self, xs: list[Tensor], pack: Pack) -> None:
        if isinstance(self._lr, Tensor):
            torch._foreach_sub_(xs, torch._foreach_mul(self.direction(pack), self._lr))
        else:
            torch._foreach_add_(xs, self.direction(pack), alpha=-self._lr)


def pruned_scales(weights: Tensor, scale: float) -> Tensor:
    """`scale` where the weight is zero, and 1 elsewhere."""
    return weights.sign().abs_().mul_(1 - scale).add_(scale)


class _MovedWhenRead(Operand):
    """Narrow weights cannot hold x - lr · d, so each pack is moved whenever the prox reads it."""

    def __init__(self, weights: Operand, directions: Directions, move: _Move) -> None:
        # A resting weight stands in for its own direction, which is never used.
        ds = [directions.get(id(p), p) for p in weights.targets]
        super().__init__(weights.targets, weights.targets, weights.input_dims, ds)
        self._move, self._moving = move, directions.keys()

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
