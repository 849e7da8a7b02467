"""The one update rule: x ← prox(x - lr · d), for any gradient estimate d."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._tensors import Step, is_sharded, local, whole, widened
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


def clipped(groups: list[ProxGroup], directions: Directions) -> Directions:
    """Scale directions down by their joint norm over the groups that set `max_grad_norm`."""
    limits = {
        id(p): group["max_grad_norm"]
        for group in groups
        if group["max_grad_norm"] is not None
        for p in group.params
        if id(p) in directions
    }
    if not limits:
        return directions
    norms = [whole(torch.linalg.vector_norm(widened(directions[key]))) for key in limits]
    total = torch.stack([norm.to(norms[0].device) for norm in norms]).norm() + 1e-6
    factors = {limit: (limit / total).clamp(max=1) for limit in set(limits.values())}
    scaled = {
        key: widened(local(directions[key])) * factors[limit].to(directions[key].device)
        for key, limit in limits.items()
    }
    return {**directions, **scaled}


def update_group_(group: ProxGroup, directions: Directions, lr: Step) -> None:
    """Step one group. As in SGD, a parameter without a direction rests, but it takes the prox."""
    params = group.trainable
    weights = group.open(params)
    moving = [(p, w) for p, w in zip(params, weights, strict=True) if id(p) in directions]
    if moving:
        moved, targets = [p for p, _ in moving], [local(w) for _, w in moving]
        d: Any = [local(directions[id(p)]) for p in moved]
        if group["pruned_grad_scale"] != 1:
            d = torch._foreach_mul(group.pruned_scales(moved), d)
        if group["weight_decay"]:
            d = torch._foreach_add(list(map(widened, d)), targets, alpha=group["weight_decay"])
        if group["momentum"]:
            velocity = [local(buffer(group.state, p, "momentum_buffer")) for p in moved]
            torch._foreach_mul_(velocity, group["momentum"])
            torch._foreach_add_(velocity, d)
            d = velocity
        if isinstance(lr, Tensor):
            torch._foreach_sub_(targets, torch._foreach_mul(list(map(widened, d)), lr))
        else:
            torch._foreach_add_(targets, d, alpha=-lr)
    step = group.effective_step(lr, group["momentum"])
    group.project(params, weights, group.count_step(step, cumulative=group["latent"]))
    group.sign()
