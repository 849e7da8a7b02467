"""Pruning in one call, from a few unlabelled examples."""

import functools
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from .._core._checks import integer
from ..prox._constraints import NM, Sparsity
from ._assignment import Assignment, Target, assign
from ._calibration._batches import held_apart, size_of
from ._calibration._calls import Caller, Forward
from ._calibration._continuations import continuations, mixed
from ._calibration._distillation import Trained, distil_, examples_per_step
from ._calibration._examples import prepared
from ._calibration._originals import undone_on_failure
from ._calibration._placement import usable_device
from ._calibration._ranks import Team
from ._calibration._runner import Runner, calibrating
from ._coupling._constraint import Coupled
from ._methods._calibrated import Calibrated, weights_in
from ._model._access import whole_model
from ._model._choice import Choice, Selectors
from ._prune_report import PruneReport


def prune(
    model: nn.Module,
    batches: Iterable[Any],
    target: Target,
    *,
    include: Selectors | None = None,
    exclude: Selectors = (),
    forward: Forward | None = None,
    examples: int = 512,
    steps: int = 0,
    device: torch.device | str | int | None = None,
    process_group: Any = None,
    progress: bool = True,
) -> PruneReport:
    """Prune a trained model in place, from some of its inputs. It needs no labels or optimizer.

    Layer by layer, it chooses the zeros and refits the other weights, so that the outputs stay as
    close as they can to the dense model's. If it fails or is interrupted, the model is unchanged.

    Args:
        model: On one device. Its modes, gradients and hooks stay as they are.
        batches: An iterable, which is read once. A batch is a tensor, a tuple or a mapping, with
            the examples in its first dimension. Labels are ignored, and padding does not count.
        target: A share of zeros, `NM`, `Channels`, `Heads` or a mapping, as in `sparsify`.
        include: Names, glob patterns and module types, in place of the default choice.
        exclude: Names, glob patterns and module types to spare as well.
        forward: `forward(model, batch)` replaces the call, and returns the outputs to preserve.
        examples: How many of the first examples to use.
        steps: The length of a second stage, which trains the surviving weights to give the dense
            model's outputs. Its result is kept only if it is better on held-out examples. A
            language model first writes more examples for it, by continuing the given ones.
        device: Where to compute. The model's blocks visit it in turn.
        process_group: Its ranks each bring their own batches, and end with equal weights.
        progress: Whether to draw a bar on a terminal.

    Returns:
        A report that prints each layer's sparsity and error. `pruned` holds the names of the
            pruned weights, and `spared` maps each other parameter's name to the reason.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 16), torch.nn.Linear(16, 2))
        >>> report = px.prune(model, torch.randn(64, 8).split(16), 0.75)
        >>> report.pruned, int(model[0].weight.count_nonzero())
        (('0.weight',), 32)
    """
    model = whole_model(model, "prune")
    examples, steps = integer("examples", examples, 1), integer("steps", steps, 0)
    visited = None if device is None else usable_device(device)
    place = visited or _device_of(model)
    call, team = Caller(model, forward, place), Team(process_group, place)
    bar = functools.partial(tqdm, leave=False, disable=None if progress and not team.rank else True)
    with torch.inference_mode(False), torch.no_grad(), undone_on_failure() as originals:
        runner_for = functools.partial(Runner, model, call, originals=originals, device=visited)
        with team.failing_together():
            _leave_inference_mode_(model)
            with calibrating(model):
                runner = runner_for([], visits=True)
                inputs = prepared(batches, examples, call.inputs_of, runner.dense_outputs)
            training, held_out = held_apart(inputs) if steps else (inputs, [])
            example = call.as_example(inputs[0])
            choice = Choice(model, None, include, exclude, example)
            assignment = assign(choice, target, example, "prune")
            _check_targets(assignment)
            written = []
            if steps:
                with calibrating(model):
                    count = steps * examples_per_step(training)
                    written = continuations(
                        runner_for([], visits=False), training, count, team.rank, bar
                    )
        weights = weights_in(assignment.parts)
        with calibrating(model):
            runner = runner_for(weights, visits=True)
            method = Calibrated(runner, assignment.parts, choice, team, is_alone=not steps)
            method.prune_(mixed(training, written), bar)
        outcome = None
        if steps:
            trained = Trained(weights, list(method.biases.values()), method.shapes)
            with calibrating(model), bar(total=steps, desc="second stage") as counter:
                runner = runner_for([], visits=False)
                outcome = distil_(
                    runner, trained, training + written, held_out, steps, team, counter.update
                )
        counts = [sum(team.gathered(sum(map(size_of, own)))) for own in (inputs, written)]
        torch.clear_autocast_cache()
        return PruneReport.of(
            choice.entries, assignment, method.fits, counts[0], counts[1], outcome
        )


def _leave_inference_mode_(model: nn.Module) -> None:
    """Weights that were made in that mode can take no part in a backward pass."""
    for p in (p for p in model.parameters() if p.is_inference()):
        plain = nn.Parameter(p.clone(), p.requires_grad)
        vars(plain).update(vars(p))
        torch.utils.swap_tensors(p, plain)


def _device_of(model: nn.Module) -> torch.device:
    devices = list(dict.fromkeys(p.device for p in model.parameters()))
    if len(devices) > 1:
        raise ValueError(
            f"the model lies on both {devices[0]} and {devices[1]}; "
            "pass device= to say where to compute"
        )
    return next(iter(devices), torch.device("cpu"))


def _check_targets(assignment: Assignment) -> None:
    for prox, entries in assignment.parts:
        if not isinstance(prox, Sparsity | NM | Coupled):
            raise ValueError(
                f"prune cannot meet {prox!r}, the target of {entries[0].name}, without training; "
                "give a share of zeros, NM, Channels or Heads, or use sparsify"
            )
