"""Pruning in one call."""

import warnings
from typing import Any

import torch
from torch import nn

from .._core._checks import integer
from .._core._wrappers import params_of, unwrapped
from ..optim._hook._attach import Scheduled, attach_scheduled
from ..optim._hook._state import HAS_IMPORTANCE
from ..prox._base import Prox
from ._assignment import Target, assign
from ._handle import Sparsified
from ._methods import method_for
from ._methods._base import TrainingMethod
from ._model._access import given_model
from ._model._choice import Choice, Selectors
from ._model._survey import Entry, mark_inputs
from ._scores._own import Importance, rehearse


def sparsify(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    target: Target,
    *,
    steps: int,
    include: Selectors | None = None,
    exclude: Selectors = (),
    example_inputs: Any = None,
    importance: Importance | None = None,
    fused: bool = False,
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
            `Channels`, `Heads`, or a list of those two. A mapping gives parts of the model their
            own targets; its keys are names, glob patterns or module types.
        steps: The length of the whole run, in optimizer steps.
        include: Names, glob patterns and module types, in place of the default choice.
        exclude: Names, glob patterns and module types to spare as well.
        example_inputs: A tensor, a tuple of arguments or a mapping of keywords. `Channels` needs
            it, and with it the output heads are found by running the model, not guessed.
        importance: `importance(name, weight)` scores each element of a dense weight, and the
            lowest are pruned. A channel or head takes the sum of its weights' scores.
        fused: Compile the work of a step, for the same result up to rounding.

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
    model = given_model(model, "sparsify")
    if not hasattr(optimizer, "param_groups"):
        raise TypeError(f"sparsify needs an optimizer second, got {type(optimizer).__name__}")
    steps = integer("steps", steps, 1)
    choice = Choice(model, set(map(id, params_of(optimizer))), include, exclude, example_inputs)
    assignment, scheduled = assign(choice, target, example_inputs, "sparsify"), []
    for prox, entries in assignment.parts:
        method = method_for(prox)(unwrapped(optimizer), importance)
        if importance is not None:
            _check_importance(method, prox, entries)
        options = method.options(prox, steps) | ({HAS_IMPORTANCE: True} if importance else {})
        with torch.no_grad():
            params = [entry.param for entry in entries]
            options["fused"] = bool(fused) and method.compiles(prox, params, options)
        if fused and not options["fused"]:
            warnings.warn(f"fused=True has nothing to compile for {prox!r}", stacklevel=2)
        named = [(entry.name, entry.param) for entry in entries]
        ramp_steps = max(round(method.ramp_share * steps), 1)
        scheduled.append(Scheduled(method, prox, named, options, ramp_steps))
    for part in assignment.parts:
        mark_inputs(part.entries)
    handle = attach_scheduled(Sparsified, optimizer, scheduled)
    handle.pruned, handle._details = tuple(assignment.pruned), assignment.pruned
    handle.spared = assignment.spared
    handle._sizes = {name: p.numel() for name, p in model.named_parameters()}
    return handle


def _check_importance(method: TrainingMethod, prox: Prox, entries: list[Entry]) -> None:
    if not method.holds_mask:
        raise ValueError(
            f"{prox!r}, the target of {entries[0].name}, takes no score; drop importance=, or "
            "choose a share of zeros, NM, Channels or Heads"
        )
    rehearse(method.importance, [(e.name, e.param) for e in entries if e.param.ndim > 1])
