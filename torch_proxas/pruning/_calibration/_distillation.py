"""The second stage of `prune`: train the surviving weights to give the dense model's outputs."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core._tensors import keeping_support, widened, working_dtype
from ...optim import attach_prox
from .._model._survey import Entry
from ._batches import size_of, split, tokens_of
from ._calls import Output
from ._directions import Directions, InputShape
from ._ranks import Team
from ._runner import Runner
from ._sites import Site
from ._variations import Variations

# A step sees about this many tokens or examples, whichever is fewer.
_TOKENS, _EXAMPLES = 1024, 32
# The step, as a share of the root mean square of a tensor's surviving weights.
_STEP = 0.02
# Near the dense outputs such a step would overshoot. So, as in Polyak's rule, it shrinks until its
# effect to first order is at most this multiple of the loss.
_REACH = 0.5
_MOMENTUM = 0.7
# The loss takes this many outputs at a time, which stay in the processor's cache.
_CHUNK = 1 << 18


class Trained(NamedTuple):
    weights: list[Entry]
    biases: list[Tensor]
    # What the first stage found out about the inputs.
    shapes: dict[Site, InputShape]


class Outcome(NamedTuple):
    """The distances from the dense model's outputs, on the held-out examples."""

    before: float
    after: float

    @property
    def is_kept(self) -> bool:
        return self.after < self.before


@torch.no_grad()
def distil_(
    runner: Runner,
    trained: Trained,
    training: list[Any],
    held_out: list[Any],
    steps: int,
    team: Team,
    advance: Callable[[], Any],
) -> Outcome:
    """It trains copies in at least float32, and writes them only if they did better."""
    entries = {entry.param: entry for entry in trained.weights}
    student = _Student(runner, [*entries, *trained.biases], varies=runner.knows_inputs)
    copies = list(student.copies.values())
    directions = [Directions(x, entries.get(p), trained.shapes) for p, x in student.copies.items()]
    optimizer = torch.optim.SGD(list(map(_group, copies)), momentum=_MOMENTUM, dampening=_MOMENTUM)
    attach_prox(optimizer, None)
    groups = optimizer.param_groups
    before = student.distance(held_out, team)
    # Running sums of the loss, and of what a full step would take off it if the loss were linear.
    sums = copies[0].new_zeros(2)
    for step, chosen in zip(range(steps), _shuffled(training), strict=False):
        with team.failing_together():
            loss = student.backward(chosen)
        team.sum_([loss, *student.gradients()])
        gradients = student.gradients()
        # A 16-bit model may overflow now and then.
        if torch.stack([x.norm().to(sums) for x in (loss, *gradients)]).isfinite().all():
            slopes = (
                group["peak"] * own.replace_(gradient)
                for group, own, gradient in zip(groups, directions, gradients, strict=True)
            )
            sums.lerp_(torch.stack([loss.to(sums), sum(slopes, sums.new_zeros(()))]).to(sums), 0.1)
            trust = float((_REACH * sums[0] / sums[1]).nan_to_num(0).clamp(0, 1))
            for group in groups:
                group["lr"] = group["peak"] * trust * min((step + 1) / 10, 1, 2 - 2 * step / steps)
            optimizer.step()
        advance()
    outcome = Outcome(before, student.distance(held_out, team))
    for p, x in student.copies.items() if outcome.is_kept else ():
        team.agree_([x])
        runner.placement.changing(p)
        p.copy_(keeping_support(x, p.dtype))
    return outcome


class _Student:
    """The pruned model with trainable copies of its weights, beside the dense model."""

    def __init__(self, runner: Runner, params: list[Tensor], *, varies: bool) -> None:
        self._runner = runner
        self.copies = {
            p: p.detach().to(runner.device, working_dtype(p.dtype), copy=True) for p in params
        }
        for x in self.copies.values():
            # All ranks must sum the same gradients, also for a weight that a step does not reach.
            x.requires_grad_().grad = torch.zeros_like(x)
        self._variations = Variations() if varies else None
        # By the id of each piece, the form in which it is seen next.
        self._forms: dict[int, Any] = {}

    def gradients(self) -> list[Tensor]:
        return [x.grad for x in self.copies.values() if x.grad is not None]

    def backward(self, pieces: list[Any]) -> Tensor:
        """Sets the gradients of the surviving weights, and returns the loss."""
        torch._foreach_zero_(self.gradients())
        losses: list[Tensor] = []
        for piece in pieces:
            form = self._forms.get(id(piece), piece)
            targets = self._targets(form)
            if self._variations is not None:
                self._forms[id(piece)] = self._variations.following(piece, targets)
            with torch.enable_grad():
                found = self._outputs(form)
            losses += map(_loss_, found, targets)
            pairs = [
                (x, y) for (x, _), (y, _) in zip(found, targets, strict=True) if x.requires_grad
            ]
            if pairs:
                values, gradients = zip(*pairs, strict=True)
                torch.autograd.backward(values, gradients, inputs=list(self.copies.values()))
        for x, gradient in zip(self.copies.values(), self.gradients(), strict=True):
            gradient.mul_(x != 0)
        return torch.stack(losses).sum()

    def distance(self, pieces: list[Any], team: Team) -> float:
        sums = []
        with team.failing_together():
            for piece in pieces:
                targets, found = self._targets(piece), self._outputs(piece)
                sums.append((float(sum(map(_loss_, found, targets))), sum(map(_count, found))))
        losses, counts = zip(*itertools.chain(*team.gathered(sums)), strict=True)
        return max(sum(losses), 0) / sum(counts)

    def _targets(self, piece: Any) -> list[Output]:
        """Copies, since outputs may share their memory with each other or with a weight."""
        found = self._runner.run(piece, 0, None, dense=True)
        return [Output(x.clone(memory_format=torch.contiguous_format), kind) for x, kind in found]

    def _outputs(self, piece: Any) -> list[Output]:
        instead = {id(p): x.to(p.dtype) for p, x in self.copies.items()}
        return self._runner.run(piece, 0, None, dense=False, instead=instead)


def examples_per_step(batches: list[Any]) -> int:
    tokens = sum(tokens_of(batch) * size_of(batch) for batch in batches)
    return max(min(round(_TOKENS * sum(map(size_of, batches)) / tokens), _EXAMPLES), 1)


def _shuffled(batches: list[Any]) -> Iterator[list[Any]]:
    """For each step, a few pieces of batches."""
    count, examples = sum(map(size_of, batches)), examples_per_step(batches)
    pieces = [piece for batch in batches for piece in split(batch, math.ceil(examples / 4))]
    per_step = min(math.ceil(examples * len(pieces) / count), len(pieces))
    generator = np.random.default_rng(0)
    passes = (generator.permutation(len(pieces)) for _ in itertools.count())
    order = itertools.chain.from_iterable(passes)
    while True:
        yield [pieces[i] for i in itertools.islice(order, per_step)]


def _group(x: Tensor) -> dict[str, Any]:
    """The hook's prox is the projection onto the weights that survived."""
    support = x.detach() != 0
    size = float(x.detach().norm()) / max(int(support.sum()), 1) ** 0.5
    return {"params": [x], "peak": _STEP * size, "prox": lambda values, _: values.mul_(support)}


def _loss_(output: Output, target: Output) -> Tensor:
    """The sum of KL divergences for logits, and else of squared errors. The target's values become
    the gradient, which saves several copies of a language model's logits."""
    values, gradient = output.values, target.values
    if not output.is_logits:
        gaps = widened(values) - gradient
        gradient.copy_(2 * gaps)
        return gaps.square().sum()
    rows, losses = max(_CHUNK // values.shape[-1], 1), []
    parts = (x.view(-1, x.shape[-1]).split(rows) for x in (values.contiguous(), gradient))
    for own, wanted in zip(*parts, strict=True):
        logs, goal = widened(own).log_softmax(dim=-1), widened(wanted).log_softmax(dim=-1)
        # A class that both rule out gives NaN, and counts for nothing.
        gaps, chances = (goal - logs).nan_to_num_(0, torch.inf, 0), goal.exp_()
        losses.append(gaps.mul_(chances).sum())
        wanted.copy_(logs.exp_().sub_(chances))
    return torch.stack(losses).sum()


def _count(output: Output) -> int:
    return output.values.numel() // (output.values.shape[-1] if output.is_logits else 1)
