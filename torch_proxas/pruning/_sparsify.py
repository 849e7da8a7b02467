"""Pruning in one call."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from .._core._checks import integer, share
from .._core._refusals import refuse_flat_shards
from .._core._tensors import has_values, whole
from .._core._wrappers import unwrapped
from ..optim._hook._attach import Scheduled, attach_scheduled
from ..prox._base import Penalty, Prox, as_penalty
from ..prox._constraints import NM, Sparsity
from ..prox._group import Group
from ..prox._select._ranking import reserved, zeros_at_target
from ._coupling._plan import plan
from ._coupling._targets import Structure, structures_in
from ._handle import Sparsified
from ._methods import method_for
from ._model._access import inside_wrappers
from ._model._choice import Selectors, choose
from ._model._survey import Entry, mark_inputs


def sparsify(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    target: float | Prox | Structure | Sequence[Structure],
    *,
    steps: int,
    include: Selectors | None = None,
    exclude: Selectors = (),
    example_inputs: Any = None,
) -> Sparsified:
    """Prune a model while any optimizer trains it. The training loop stays as it is.

    Sparsity rises over the first 60% of the steps, or at most 30% for `Channels` and `Heads`.
    The rest of the run recovers accuracy.
    All the state is in `optimizer.state_dict()`: to resume, call this again and load as usual.

    By default it takes the matrix weights of linear, convolutional, attention, recurrent and
    expert layers. It spares embeddings, the output head, position tables, gains, routers,
    depthwise filters, adapters, unknown layers and whatever a pattern cannot tile.

    Args:
        model: Dense or already sparse. It is not wrapped, and holds exact zeros.
        optimizer: Any torch optimizer, or one of ours.
        target: The share of zeros among the pruned weights, a penalty such as `NM(2, 4)`,
            `Channels`, `Heads`, or a list of those two.
        steps: The length of the whole run, in optimizer steps.
        include: Names, glob patterns and module types, in place of the default choice.
        exclude: Names, glob patterns and module types to spare as well.
        example_inputs: For `Channels`: a tensor, a tuple of arguments or a mapping of keywords.

    Returns:
        A `ProxHandle` that prints what is pruned, what is spared and why. `pruned` holds the
            names of the former, and `spared` maps each other parameter's name to the reason.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 16), torch.nn.Linear(16, 2))
        >>> optimizer = torch.optim.AdamW(model.parameters())
        >>> handle = px.sparsify(model, optimizer, 0.75, steps=10)
        >>> handle.pruned, handle.spared["1.weight"]
        (('0.weight',), 'output head')
        >>> for _ in range(10):
        ...     optimizer.zero_grad()
        ...     model(torch.randn(4, 8)).square().mean().backward()
        ...     optimizer.step()
        >>> int(model[0].weight.count_nonzero())
        32
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"sparsify needs the model itself first, got {type(model).__name__}")
    if not hasattr(optimizer, "param_groups"):
        raise TypeError(f"sparsify needs an optimizer second, got {type(optimizer).__name__}")
    structures, steps = structures_in(target), integer("steps", steps, 1)
    refuse_flat_shards(model.parameters(), "sparsify")
    model = inside_wrappers(model)
    trained = {id(p) for group in optimizer.param_groups for p in group["params"]}
    prox: Prox
    if structures:
        prox, chosen, details, spared = plan(
            model, trained, structures, include, exclude, example_inputs
        )
    else:
        prox, details = _as_prox(target), {}
        chosen, spared = choose(model, trained, as_penalty(prox), include, exclude)
        _check_choice(prox, chosen)
        mark_inputs(chosen)
    named = [(entry.name, entry.param) for entry in chosen]
    method = method_for(prox)(unwrapped(optimizer))
    ramp_steps = max(round(method.ramp_share * steps), 1)
    part = Scheduled(method, prox, named, method.options(prox, steps), ramp_steps)
    handle = attach_scheduled(Sparsified, optimizer, [part])
    handle.pruned = tuple(entry.name for entry in chosen if entry.name not in spared)
    handle.spared, handle._details = spared, details
    handle._sizes = {name: p.numel() for name, p in model.named_parameters()}
    return handle


def _check_choice(prox: Prox, chosen: list[Entry]) -> None:
    _check_room(prox, chosen)
    turned = [e.name for e in chosen if e.matrix is not None and e.matrix.output_dim != 0]
    if isinstance(prox, Group) and turned:
        warnings.warn(
            f"Group slices along the tensor's own dimension {prox.dim}, and {turned[0]} does not "
            "have its outputs in dimension 0; check dim, or exclude such layers",
            stacklevel=3,
        )


def _as_prox(target: Any) -> Prox:
    if isinstance(target, type):
        raise TypeError(f"target is the class {target.__name__}; call it with its arguments")
    if isinstance(target, Penalty) or callable(target):
        return target
    if isinstance(target, bool) or not hasattr(target, "__float__"):
        raise TypeError(
            "target must be a share of zeros such as 0.9, or a penalty such as NM(2, 4); "
            f"got {target!r}"
        )
    return Sparsity(share("target", target, below_one=True))


def _check_room(prox: Prox, chosen: list[Entry]) -> None:
    if not isinstance(prox, Sparsity | NM):
        return
    is_split = isinstance(prox, Sparsity) and prox.per_tensor
    pools = [[entry.param] for entry in chosen] if is_split else [[e.param for e in chosen]]
    for pool in pools:
        size = sum(p.numel() for p in pool)
        room = size - zeros_at_target(prox, size)
        if isinstance(prox, Sparsity) and room < sum([reserved(prox, p.shape) for p in pool]):
            raise ValueError(
                f"{prox!r} leaves too few of {size:,} weights to keep one in each layer; "
                "lower the target"
            )
    if all(has_values(entry.param) for entry in chosen):
        counts = [(int(whole((e.param.detach() == 0).sum())), e.param.numel()) for e in chosen]
        # A layer that is all zero has only been initialised so.
        zeros = sum(count for count, size in counts if count < size)
        goal = sum(zeros_at_target(prox, sum(p.numel() for p in pool)) for pool in pools)
        size = sum(size for _, size in counts)
        if zeros > goal + 1e-3 * (size - goal):
            raise ValueError(
                f"the chosen weights are already {zeros / size:.2%} zero, beyond {prox!r}; raise "
                "the target, or keep the present zeros with freeze_mask"
            )
