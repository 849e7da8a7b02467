"""One step of someone else's optimizer, with the prox engine around it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Optimizer

from .._packs import packs_of
from .._refusals import refuse_graph_capture, refuse_misused_closure
from .._tensors import Step, copy_all_, has_values, is_wide, local, whole, widened, working_dtype
from .._wrappers import contained, is_void_step
from ..prox._operand import Operand
from ..prox._separable import Separable
from ._base import ProxOptimizer, uncompiled
from ._buffers import buffer
from ._closure import UsedGradients
from ._empty_layers import warn_of_empty_layers
from ._group import ProxGroup, step_size
from ._progress import Entries
from ._tuning import is_tuned
from ._update import pruned_scales


class HookStep:
    """Hands the optimizer the dense weights as late as possible, and projects when the outermost
    call returns. So wrappers and subclasses that move the weights further get one prox, last."""

    # Of the step under way: its groups, their lr, and the dense weights that are in the model.
    _groups: list[ProxGroup] | None
    _rates: list[Any]
    _dense: dict[ProxGroup, Operand]
    _depth: int

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = optimizer
        self._used = UsedGradients()
        self._reset()

    def current_groups(self) -> list[ProxGroup]:
        """The groups to serve, brought up to date with the optimizer."""
        raise NotImplementedError

    def before_any_step(self) -> None:
        """Called once the step is sure to go ahead."""

    def after_any_step(self) -> None:
        """Called after skipped and trial steps too."""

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
            for group in [group for group in self._dense if not group.steps_taken]:
                with torch.no_grad():
                    group.project(self._moved(group), step=None)
            self._close()
        finally:
            self._reset()

    @uncompiled
    def before_update(self, optimizer: Any, args: Any, kwargs: Any) -> Any:
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        begun = self._groups is not None
        if not begun:
            self._begin(closure)
        self.enter()
        if not self._groups:
            return None
        if closure is None or self.is_ours:
            self._prepare()
        if closure is None or begun:
            return None
        wrapped = self._observing(closure) if self.is_ours else self._preparing(closure)
        if len(args) > 1:
            return (args[0], wrapped, *args[2:]), kwargs
        return args, {**kwargs, "closure": wrapped}

    @uncompiled
    def after_update(self, optimizer: Any, args: Any, kwargs: Any) -> None:
        if self.is_ours:
            self._is_skipped = self._own_steps() == self._own_steps_before
        # Read here: a wrapper may go on to step its scheduler.
        self._rates = [self.settings(group).get("lr") for group in self._groups or ()]
        self.leave()

    @contextlib.contextmanager
    def moving_weights(self) -> Iterator[None]:
        """Around a move that is not a step: it acts on the dense weights, and the prox follows."""
        groups = [group.as_last_stepped() for group in self.current_groups() if group.steps_taken]
        with torch.no_grad():
            for group in groups:
                group.follow_model()
        self._groups = groups
        try:
            self._open()
            yield
            with torch.no_grad():
                for group in (group for group in groups if not group.ranks_by_size):
                    group.hold_mask()
                    group.sign()
        finally:
            self.abandon()

    def all_params(self) -> list[Tensor]:
        return [p for entries in self.optimizer.param_groups for p in entries["params"]]

    def settings(self, group: ProxGroup) -> Entries:
        return self.optimizer.param_groups[group["source"]]

    def check(self, group: ProxGroup) -> None:
        group.check()
        if is_tuned(self.optimizer.param_groups[0]):
            raise ValueError(
                'lr="auto" would undo what a hook or sparsify does to the weights; give the '
                "penalty to the optimizer itself, or give lr a number"
            )
        if group["per_coordinate"]:
            self._check_per_coordinate(group)
        if group.needs_step:
            if self.settings(group).get("lr") is None:
                raise ValueError(
                    f"{group['prox']!r} needs the step size, but this optimizer has no lr; "
                    "give it one, or use a constraint such as Sparsity"
                )
            step_size(self.settings(group)["lr"])

    @property
    def is_ours(self) -> bool:
        return isinstance(self.optimizer, ProxOptimizer)

    @property
    def sgd(self) -> Optimizer | None:
        """The optimizer that makes the update, if that is torch's SGD or one of ours."""
        candidates = (self.optimizer, *contained(self.optimizer))
        return next((o for o in candidates if isinstance(o, SGD | ProxOptimizer)), None)

    def _own_steps(self) -> int:
        own = self.optimizer
        return own._prox_groups()[0].steps_taken if isinstance(own, ProxOptimizer) else 0

    def _check_per_coordinate(self, group: ProxGroup) -> None:
        if not isinstance(self.optimizer, torch.optim.Adam | torch.optim.AdamW):
            kind = type(self.optimizer).__name__
            raise ValueError(f"per_coordinate=True needs Adam or AdamW; drop it for {kind}")
        if not isinstance(group["prox"], Separable | None):
            raise ValueError(
                f"per_coordinate=True needs an elementwise penalty; drop it for {group['prox']!r}"
            )
        if group["fused"]:
            raise ValueError("per_coordinate=True has no fused kernel; drop one of the two options")

    def _reset(self) -> None:
        self._depth, self._groups, self._rates, self._dense = 0, None, [], {}
        self._has_closure = False
        self._is_prepared = self._is_skipped = False

    @torch.no_grad()
    def _begin(self, closure: Any) -> None:
        groups = self.current_groups()
        if groups:
            refuse_graph_capture(groups[0].params)
        if groups and closure is not None:
            refuse_misused_closure()
        if groups and is_void_step(self.optimizer):
            groups = []
        for group in groups:
            self.check(group)
        for group in groups:
            group.follow_model()
        self.before_any_step()
        self._own_steps_before = self._own_steps()
        self._groups, self._has_closure = groups, bool(groups) and closure is not None
        if self._has_closure:
            self._used.drop(self.all_params())

    def _observing(self, closure: Any) -> Any:
        # Our optimizers clear the gradients as soon as their closure returns.
        @uncompiled
        def evaluate() -> Any:
            loss = closure()
            with torch.no_grad():
                for group in self._groups or ():
                    group.observe_gradients()
            return loss

        return evaluate if callable(closure) else closure

    def _preparing(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        # The loss belongs at the sparse point, so the dense weights move in only afterwards.
        @uncompiled
        def evaluate() -> Any:
            self._close()
            with torch.enable_grad():
                loss = closure()
            is_empty = all(p.grad is None for p in self.all_params())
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
            self._start_momentum(group)
            if not (self.is_ours and self._has_closure):
                group.observe_gradients()
            if (scale := group["pruned_grad_scale"]) != 1:
                _scale_pruned_gradients_(group.trainable, scale)
        self._open()

    @torch.no_grad()
    def _open(self) -> None:
        for group in self._groups or ():
            # SARAH and SPIDER evaluate at the weights that they find, so those must stay sparse.
            if group["latent"] and not self.is_ours and group.ranks_by_size:
                self._dense[group] = group.open(group.trainable)
                self._dense[group].pass_through_()

    def _moved(self, group: ProxGroup) -> Operand:
        """The weights, dense if latent, with the optimizer's move in them."""
        if group not in self._dense:
            return group.open(group.trainable)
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
        """Project as the last step did."""
        groups = list(self._dense)
        for group in groups:
            self._project(group, group.step_sum, lr=0.0)
        for group in groups:
            group.sign()

    @torch.no_grad()
    def _finish(self) -> None:
        groups = [] if self._is_skipped else self._groups or []
        for group, rate in zip(groups, self._rates, strict=False):
            lr = step_size(rate) if rate is not None else 0.0
            step = self._effective_step(group, lr)
            self._project(group, group.count_step(step, cumulative=group["latent"]), lr)
        for group in groups:
            group.sign()
        if self._has_closure:
            self._used.note(self.all_params())
        if self._groups is not None:
            self.after_any_step()
        for group in groups:
            warn_of_empty_layers(group)

    def _project(self, group: ProxGroup, step: Step, lr: Step) -> None:
        weights = self._moved(group)
        if not group["per_coordinate"]:
            group.project(weights, step)
            return
        for position, p in enumerate(weights.targets):
            group.project(weights.only([position]), self._adam_step(group, p, lr))

    def _effective_step(self, group: ProxGroup, lr: Step) -> Step:
        if self.sgd is None:
            return lr
        settings = self.settings(group)
        style = {name: settings[name] for name in ("dampening", "nesterov") if name in settings}
        return group.effective_step(lr, float(settings["momentum"]), **style)

    def _start_momentum(self, group: ProxGroup) -> None:
        """Match the velocity that SGD has when the hook first meets it."""
        settings = self.settings(group)
        if group.has_momentum or not settings.get("momentum") or (sgd := self.sgd) is None:
            return
        momentum, dampening = float(settings["momentum"]), settings.get("dampening", 0)
        found = (sgd.state.get(p, {}).get("momentum_buffer") for p in group.trainable)
        velocities = [v for v in found if v is not None]
        if not velocities:
            # SGD does not dampen its first step, whose gain this makes 1.
            group.start_momentum(dampening / momentum)
        elif momentum < 1 and any(has_values(v) and whole(v.abs().sum()) for v in velocities):
            group.start_momentum((1 - dampening) / (1 - momentum))

    def _adam_step(self, group: ProxGroup, p: Tensor, lr: Step) -> Tensor:
        """lr / (sqrt(v̂) + eps), or its sum so far for latent weights."""
        moments, settings = self.optimizer.state.get(p), self.settings(group)
        if p.grad is None or not moments:
            step = torch.zeros_like(widened(local(p)))
        else:
            square = moments["max_exp_avg_sq" if settings["amsgrad"] else "exp_avg_sq"]
            correction = 1 - settings["betas"][1] ** moments["step"].to(working_dtype(p.dtype))
            step = lr / ((widened(local(square)) / correction).sqrt_() + settings["eps"])
        return local(buffer(group.state, p, "step_sum")).add_(step) if group["latent"] else step


def _scale_pruned_gradients_(params: list[Tensor], scale: float) -> None:
    grads = {p: p.grad for p in params if p.grad is not None}
    for p in [p for p, grad in grads.items() if grad.is_sparse]:
        grads.pop(p).mul_(pruned_scales(widened(p), scale))
    for pack in packs_of(list(grads), list(grads.values())):
        pack.write_(1, pack.read(1).mul_(pruned_scales(pack.read(0), scale)))
