"""One step of someone else's optimizer, with the prox engine around it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._core._packs import packs_of
from ..._core._refusals import refuse_graph_capture, refuse_misused_closure, warn_when_trainer_ends
from ..._core._tensors import (
    Step,
    copy_all_,
    is_wide,
    widened,
)
from ..._core._wrappers import is_void_step, params_of
from ...prox._operand import Operand
from .._engine._base import ProxOptimizer, uncompiled
from .._engine._closure import UsedGradients
from .._engine._empty_layers import warn_of_empty_layers
from .._engine._group import ProxGroup, step_size
from .._engine._method import missing_zeros
from .._engine._update import pruned_scales
from ._masters import Masters, OverwriteWatch
from ._step_size import adam_step, check_group, effective_step, match_momentum, settings_of


class Owner(Protocol):
    def current_groups(self) -> list[ProxGroup]: ...
    def before_any_step(self) -> None: ...
    def after_any_step(self) -> None: ...


class HookStep:
    """Hands the optimizer the dense weights as late as possible, and projects when the outermost
    call returns. So wrappers and subclasses that move the weights further get one prox, last."""

    # Of the step under way: its groups, their lr, and the dense weights that are in the model.
    _groups: list[ProxGroup] | None
    _rates: list[Any]
    _dense: dict[ProxGroup, Operand]
    _depth: int

    def __init__(self, optimizer: Optimizer, owner: Owner) -> None:
        self.optimizer, self._owner = optimizer, owner
        self._is_ours = isinstance(optimizer, ProxOptimizer)
        self._used, self._watch = UsedGradients(), OverwriteWatch()
        self._is_first = True
        self.forget_masters()
        self._reset()

    def forget_masters(self) -> None:
        """Loading a checkpoint may replace them."""
        self._masters = Masters(self.optimizer)

    def enter(self) -> None:
        self._depth += 1

    @uncompiled
    def leave(self) -> None:
        self._depth -= 1
        if self._depth == 0:
            try:
                self._finish()
            finally:
                self.abandon()

    @uncompiled
    def abandon(self) -> None:
        """After an error, the model gets its sparse weights back and the step does not count."""
        try:
            for group in [group for group in self._dense if not group.progress.steps_taken]:
                with torch.no_grad():
                    group.project(self._moved(group), step=None)
            self._close()
        finally:
            self._reset()

    @uncompiled
    def before_update(self, args: Any, kwargs: Any) -> Any:
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        begun = self._groups is not None
        if not begun:
            self._begin(closure)
        self.enter()
        if not self._groups:
            return None
        if closure is None or self._is_ours:
            self._prepare()
        if closure is None or begun:
            return None
        wrapped = self._observing(closure) if self._is_ours else self._preparing(closure)
        if len(args) > 1:
            return (args[0], wrapped, *args[2:]), kwargs
        return args, {**kwargs, "closure": wrapped}

    @uncompiled
    def after_update(self) -> None:
        if self._is_ours:
            self._is_skipped = self._own_steps() == self._own_steps_before
        elif self._groups:
            self._masters.search(self._params())
            self._watch.note(self._groups[0].params, is_after=True)
        # The rates are read now, because a wrapper may go on to step its scheduler.
        self._rates = [settings_of(self.optimizer, group).get("lr") for group in self._groups or ()]
        self.leave()

    @contextlib.contextmanager
    def moving_weights(self) -> Iterator[None]:
        """Around a move that is not a step: it acts on the dense weights, and the prox follows."""
        groups = [
            group.as_last_stepped()
            for group in self._owner.current_groups()
            if group.progress.steps_taken
        ]
        with torch.no_grad():
            for group in groups:
                group.follow_model()
        self._groups = groups
        try:
            self._open()
            yield
            with torch.no_grad():
                for group in (group for group in groups if group.method.holds_mask):
                    group.method.hold_mask(group)
                    group.record_weights()
        finally:
            self.abandon()

    def _params(self) -> list[Tensor]:
        return [p for group in self._groups or () for p in group.params]

    def _own_steps(self) -> int:
        own = self.optimizer
        return own._prox_groups()[0].progress.steps_taken if isinstance(own, ProxOptimizer) else 0

    def _reset(self) -> None:
        self._depth, self._groups, self._rates, self._dense = 0, None, [], {}
        self._has_closure = False
        self._is_prepared = self._is_skipped = False

    @torch.no_grad()
    def _begin(self, closure: Any) -> None:
        groups = self._owner.current_groups()
        if groups:
            refuse_graph_capture(groups[0].params)
        if groups and closure is not None:
            refuse_misused_closure()
        if groups and is_void_step(self.optimizer):
            groups = []
        for group in groups:
            check_group(self.optimizer, group)
        if groups and not self._is_ours:
            self._masters.search([p for group in groups for p in group.params])
        if groups and self._is_first:
            self._is_first = False
            warn_when_trainer_ends(lambda: missing_zeros(self._owner.current_groups()))
        for group in groups:
            group.follow_model()
        self._owner.before_any_step()
        self._own_steps_before = self._own_steps()
        self._groups, self._has_closure = groups, bool(groups) and closure is not None
        if self._has_closure:
            self._used.drop(params_of(self.optimizer))

    def _observing(self, closure: Any) -> Any:
        # Our optimizers clear the gradients as soon as their closure returns.
        @uncompiled
        def evaluate() -> Any:
            loss = closure()
            with torch.no_grad():
                for group in self._groups or ():
                    group.method.observe_gradients(group)
            return loss

        return evaluate if callable(closure) else closure

    def _preparing(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        # The loss belongs at the sparse point, so the dense weights move in only afterwards.
        @uncompiled
        def evaluate() -> Any:
            self._close()
            with torch.enable_grad():
                loss = closure()
            is_empty = all(p.grad is None for p in params_of(self.optimizer))
            self._is_skipped = is_empty and not self._is_prepared
            if not self._is_skipped:
                self._is_prepared = False
                self._prepare()
            return loss

        return evaluate

    @torch.no_grad()
    def _prepare(self) -> None:
        if self._is_prepared:
            return
        self._is_prepared = True
        for group in self._groups or ():
            match_momentum(self.optimizer, group)
            if not (self._is_ours and self._has_closure):
                group.method.observe_gradients(group)
            if (scale := group["pruned_grad_scale"]) != 1:
                _scale_pruned_gradients_(group.trainable, scale)
        self._open()
        if self._groups and not self._is_ours:
            self._masters.follow_model()
            self._watch.note(self._groups[0].params, is_after=False)

    @torch.no_grad()
    def _open(self) -> None:
        for group in self._groups or ():
            # SARAH and SPIDER evaluate at the weights that they find, so those must stay sparse.
            if group["latent"] and not self._is_ours and not group.method.holds_mask:
                self._dense[group] = group.open()
                self._dense[group].pass_through_()

    def _moved(self, group: ProxGroup) -> Operand:
        """The weights, dense if latent, with the optimizer's move in them."""
        if group not in self._dense:
            return group.open()
        weights = self._dense.pop(group)
        exact = weights.only([i for i, p in enumerate(weights.targets) if is_wide(p)])
        copy_all_(exact.sources, exact.targets)
        narrow = weights.only([i for i, p in enumerate(weights.targets) if not is_wide(p)])
        for pack in narrow.packs():
            # Add only the move, to keep the bits that the narrow weight could not hold.
            dense = pack.read(1)
            pack.write_(1, dense.add_(pack.read(0).sub_(dense.to(pack.columns[0][0].dtype))))
        return weights

    @torch.no_grad()
    def _close(self) -> None:
        """Take the dense weights out of the model again, with the prox of the last step."""
        groups = list(self._dense)
        for group in groups:
            self._project(group, group.progress.step_sum, lr=0.0)
        for group in groups:
            group.record_weights()

    @torch.no_grad()
    def _finish(self) -> None:
        groups = [] if self._is_skipped else self._groups or []
        for group, rate in zip(groups, self._rates, strict=False):
            lr = step_size(rate) if rate is not None else 0.0
            step = effective_step(self.optimizer, group, lr)
            self._project(group, group.progress.count_step(step, cumulative=group["latent"]), lr)
        for group in groups:
            group.record_weights()
        self._masters.follow_model()
        if self._has_closure:
            self._used.note(params_of(self.optimizer))
        if self._groups is not None:
            self._owner.after_any_step()
        for group in groups:
            warn_of_empty_layers(group)

    def _project(self, group: ProxGroup, step: Step, lr: Step) -> None:
        weights = self._moved(group)
        if not group["per_coordinate"]:
            group.project(weights, step)
            return
        for position, p in enumerate(weights.targets):
            group.project(weights.only([position]), adam_step(self.optimizer, group, p, lr))


def _scale_pruned_gradients_(params: list[Tensor], scale: float) -> None:
    grads = {p: p.grad for p in params if p.grad is not None}
    for p in [p for p, grad in grads.items() if grad.is_sparse]:
        grads.pop(p).mul_(pruned_scales(widened(p), scale))
    for pack in packs_of(list(grads), list(grads.values())):
        pack.write_(1, pack.read(1).mul_(pruned_scales(pack.read(0), scale)))
