"""The gradient estimate V_t of SARAH and SPIDER, and the evaluations that it takes."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..._core._packs import add_all_, packs_of
from ..._core._refusals import refuse_flat_shards
from ..._core._tensors import (
    clone_all,
    copy_all_,
    has_values,
    is_sharded,
    local,
    locals_of,
    rows_summed_over_shards,
)
from ._anchor import average_gradient
from ._base import ProxOptimizer
from ._buffers import buffer
from ._closure import Evaluations, earlier_gradients_refused
from ._method import Method
from ._progress import trainable_marks
from ._rollback import ForwardEffects
from ._update import Directions

# An average loss, and this rank's part of each parameter's average gradient.
Average = tuple[Any, list[Tensor]]


class Recursion:
    """A view of an optimizer for one anchor or step. V_t is its buffer "estimate", and the point
    that V_t belongs to is "previous".

    As a context, it undoes the forward passes' side effects if the anchor or step fails.
    """

    # The last batch's losses and gradients, from `evaluate_twice` until `advance_`.
    batch: Evaluations

    def __init__(self, optimizer: ProxOptimizer, module: nn.Module | None) -> None:
        self.optimizer, self.module, self.params = optimizer, module, optimizer._trainable()
        self._groups = optimizer.param_groups

    def __enter__(self) -> Self:
        self.effects = ForwardEffects(self.params, self.module)
        return self

    def __exit__(self, error: Any, *_: Any) -> None:
        if error is not None:
            self.effects.restore()

    @property
    def is_anchored(self) -> bool:
        return all(g["anchored"] == trainable_marks(g["params"]) for g in self._groups)

    def averaging(
        self, closure: Callable[[Any], Any], batches: Iterable[Any]
    ) -> Callable[[], Average]:
        """A function that measures the average loss and gradient of the batches."""
        if not callable(closure) or not isinstance(batches, Iterable):
            raise TypeError("call anchor(closure, loader), where closure(batch) runs backward()")
        refuse_flat_shards(self.params, self.optimizer._kind)
        self.optimizer._clear_gradients()

        def evaluate(batch: Any) -> tuple[Any, Directions]:
            return self.optimizer._evaluate(functools.partial(closure, batch), self.params)

        return functools.partial(average_gradient, evaluate, batches, self.params, self.module)

    def start_(self, gradient: list[Tensor]) -> None:
        """Set V_0, at the present weights."""
        self.optimizer._allocate()
        copy_all_(self._buffers("estimate"), gradient)
        copy_all_(self._buffers("previous"), self.params)
        for entries in self._groups:
            entries.update(anchored=trainable_marks(entries["params"]), steps_since_anchor=0)

    def evaluate_twice(self, closure: Callable[[], Any], anchor_point: str) -> Any:
        """Take one batch's gradients at the previous point and at this one, and return its loss.

        One spare copy holds first the current weights, and then the earlier gradients.
        """
        params = self.params
        if not self._has_moved(anchor_point):
            loss, found = self._evaluate_first(closure)
            self.batch = Evaluations(loss, loss, [], _dense(params, found) if found else [])
            return loss
        spare = clone_all(locals_of(params))
        try:
            self._move_(self._buffers("previous"))
            earlier_loss, found = self._evaluate_first(closure)
        finally:
            self._move_(spare)
        # The gradients are copied because DDP would overwrite them in the next backward pass.
        if has_earlier := bool(found):
            copy_all_(spare, _dense(params, found))
        del found
        self.effects.restore()
        loss, found = self.optimizer._evaluate(closure, params)
        later = _dense(params, found) if has_earlier and found else []
        self.batch = Evaluations(earlier_loss, loss, spare, later)
        return loss

    def advance_(self) -> Directions:
        """V_t = g(x_t) + damping · (V_{t-1} - g(x_{t-1})), in place. It frees the two gradients."""
        marks = [entries["anchored"] for entries in self._groups]
        factors = [g["damping"] for g in self._groups for mark in g["anchored"] if mark == "1"]
        # An interruption here would leave a wrong estimate, and must call for a new anchor.
        for entries in self._groups:
            entries["anchored"] = ""
        if self.batch.earlier:
            estimate = self._buffers("estimate")
            add_all_(estimate, self.batch.earlier, alpha=-1)
            if any(factor != 1 for factor in factors):
                torch._foreach_mul_(estimate, factors)
            add_all_(estimate, self.batch.later)
        del self.batch
        copy_all_(self._buffers("previous"), self.params)
        for entries, mark in zip(self._groups, marks, strict=True):
            entries.update(anchored=mark, steps_since_anchor=entries["steps_since_anchor"] + 1)
        return {id(p): self.optimizer.state[p]["estimate"] for p in self.params}

    def drop_cached_weights(self) -> None:
        """Autocast's casts and FSDP's gathered weights would both hide a move of the weights."""
        torch.clear_autocast_cache()
        if self.module is not None and any(map(is_sharded, self._groups[0]["params"])):
            for owner in self.module.modules():
                getattr(owner, "reshard", lambda: None)()

    def _buffers(self, name: str) -> list[Tensor]:
        return [local(buffer(self.optimizer.state, p, name)) for p in self.params]

    def _evaluate_first(self, closure: Callable[[], Any]) -> tuple[Any, Directions]:
        with earlier_gradients_refused(self.params, self.optimizer._kind) as check:
            loss, found = self.optimizer._evaluate(closure, self.params)
            check(found)
        return loss, found

    def _has_moved(self, anchor_point: str) -> bool:
        """Whether the weights have left the anchor, by a step or by someone else's write."""
        if self._groups[0]["steps_since_anchor"]:
            return True
        if not self.params or not all(map(has_values, self.params)):
            return False
        gaps = local(self.params[0]).new_zeros(len(self.params), dtype=torch.float32)
        for pack in packs_of(self.params, self._buffers(anchor_point)):
            gaps[pack.owners[0]] += (pack.read(0) - pack.read(1)).abs_().sum().to(gaps)
        return bool(rows_summed_over_shards(self.params, gaps).sum() > 0)

    def _move_(self, point: list[Tensor]) -> None:
        copy_all_(self.params, point)
        self.drop_cached_weights()


class StepRule:
    """How long the steps are. This is the paper's rule, under which each has the length lr."""

    # The buffers that the rule needs, the one that holds the anchor's point, and any that holds
    # a factor on each element's step.
    buffers: tuple[str, ...] = ()
    anchor_point, scales = "previous", ""
    method = Method()

    def __init__(self, recursion: Recursion) -> None:
        self.recursion = recursion

    @property
    def factor(self) -> float:
        """The next step, as a multiple of each group's lr; or 0 if it is not known yet."""
        return 1

    def allocate(self) -> None:
        """Create any state besides `buffers`."""

    def anchor_(self, measure: Callable[[], Average], batches: Any, *, is_exact: bool) -> Any:
        """Start an inner loop, and return the loss. `is_exact` if the batches hold all the data."""
        loss, gradient = measure()
        self.recursion.start_(gradient)
        return loss

    def accepts_step_(self) -> bool:
        """Look at the batch that was just evaluated. False if no step is to follow."""
        return True

    def after_step(self) -> None:
        """Called once the weights have moved."""


def _dense(params: list[Tensor], found: Directions) -> list[Tensor]:
    """A missing gradient counts as zero."""
    return [local(found[id(p)] if id(p) in found else torch.zeros_like(p)) for p in params]
