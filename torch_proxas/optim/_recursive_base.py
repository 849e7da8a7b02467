"""The anchor and the recursive step."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from .._checks import share
from .._packs import add_all_, packs_of
from .._refusals import refuse_flat_shards, refuse_misused_closure, refuse_under_zero_redundancy
from .._tensors import (
    clone_all,
    copy_all_,
    has_values,
    is_sharded,
    local,
    locals_of,
    rows_summed_over_shards,
    widened,
)
from ..prox._base import Prox
from ._anchor import average_gradient
from ._base import ProxOptimizer, uncompiled
from ._buffers import buffer
from ._closure import Evaluations, earlier_gradients_refused
from ._group import ProxGroup
from ._metric import MetricGroup
from ._objective import mean_losses
from ._progress import Entries, trainable_marks
from ._rollback import ForwardEffects
from ._statistics import AnchorStatistics
from ._tuning import BUFFERS, Tuner, found_step, fresh_entries, is_tuned
from ._update import Directions

_ALTERNATIVES = "use bf16 autocast in a loop that passes a closure, ProxSGD_AS, or attach_prox"


class RecursiveOptimizer(ProxOptimizer):
    # Makes GradScaler hand every step to us, so that we can refuse it by name.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | Literal["auto"],
        prox: Prox | None = None,
        *,
        momentum: float = 0,
        weight_decay: float = 0,
        latent: bool = False,
        module: nn.Module | None = None,
        damping: float = 1.0,
        pruned_grad_scale: float = 1.0,
        max_grad_norm: float | None = None,
        fused: bool = False,
    ) -> None:
        refuse_under_zero_redundancy(
            TypeError(
                f"ZeroRedundancyOptimizer would move only its share of the weights to the previous "
                f"point; use {self._kind} with DDP or FSDP2, or use ProxSGD_AS"
            )
        )
        if not isinstance(module, nn.Module | None):
            raise TypeError(f"module must be the model, got {type(module).__name__}")
        self._module = module
        options = {"momentum": momentum, "weight_decay": weight_decay, "damping": damping}
        pruning = {"latent": latent, "pruned_grad_scale": pruned_grad_scale, "fused": fused}
        super().__init__(
            params, {"lr": lr, "prox": prox, "max_grad_norm": max_grad_norm, **options, **pruning}
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_module": self._module}

    def step_sizes(self, param: Tensor) -> Tensor:
        """The step size of each of a parameter's elements. They differ under `lr="auto"`.

        That needs a first step to find them; until then they are all 1.
        """
        entries = next((g for g in self.param_groups if any(p is param for p in g["params"])), None)
        if entries is None:
            raise ValueError("step_sizes takes one of this optimizer's parameters")
        if step := found_step(self.param_groups[0]):
            return buffer(self.state, param, "step_scale") * (step * entries["lr"])
        return torch.ones_like(widened(param.detach())) * entries["lr"]

    @property
    def _is_tuned(self) -> bool:
        return is_tuned(self.param_groups[0])

    @property
    def _own_buffers(self) -> tuple[str, ...]:
        return "estimate", "previous", *(BUFFERS if self._is_tuned else ())

    def _prox_groups(self) -> list[Any]:
        kind = MetricGroup if self._is_tuned else ProxGroup
        return [kind(entries, self.state, i) for i, entries in enumerate(self.param_groups)]

    def _check_options(self, options: Entries) -> None:
        if is_auto := _is_auto(options["lr"]):
            options["lr"] = 1.0
        super()._check_options(options)
        options.update(
            {"lr": "auto"} if is_auto else {}, damping=share("damping", options["damping"])
        )

    def _start(self, entries: Entries) -> None:
        is_auto = _is_auto(entries["lr"])
        if is_auto and entries is self.param_groups[0]:
            entries.update(fresh_entries())
        if is_auto != self._is_tuned:
            raise ValueError('lr="auto" holds for all parameter groups or none; give all the same')
        # From here on it is a factor on the step that is found, which a scheduler may change.
        entries.update({"lr": 1.0} if is_auto else {})
        super()._start(entries)
        # `anchored` marks the parameters that the estimate covers, and is empty without one.
        entries.update(anchored="", steps_since_anchor=0)

    def _allocate(self) -> None:
        super()._allocate()
        if self._is_tuned and self.state:
            self._statistics()

    def _statistics(self) -> AnchorStatistics:
        first = next(p for entries in self.param_groups for p in entries["params"])
        return AnchorStatistics(self._module, self.state, first)

    def _buffers(self, params: list[Tensor], name: str) -> list[Tensor]:
        return [local(buffer(self.state, p, name)) for p in params]

    @uncompiled
    @torch.no_grad()
    def anchor(self, closure: Callable[[Any], Any], batches: Iterable[Any]) -> Tensor | None:
        """Start an outer loop: set V_0 to the average gradient, and return the average loss.

        Args:
            closure: Takes a batch, calls `backward()` on its loss and returns that loss.
            batches: A loader. Batches without a `Draw` need a mean loss and count by length.
        """
        if not callable(closure) or not isinstance(batches, Iterable):
            raise TypeError("call anchor(closure, loader), where closure(batch) runs backward()")
        params = self._trainable()
        refuse_flat_shards(params, self._kind)
        effects = ForwardEffects(params, self._module)
        self._clear_gradients()

        def measure() -> tuple[Tensor | None, list[Tensor]]:
            def evaluate(batch: Any) -> tuple[Any, Directions]:
                return self._evaluate(functools.partial(closure, batch), params)

            return average_gradient(evaluate, batches, params, self._module)

        try:
            if self._is_tuned and params:
                return self._guarded_anchor(measure, batches, effects)
            loss, average = measure()
        except BaseException:
            effects.restore()
            raise
        self._start_loop(params, average)
        return loss

    def _guarded_anchor(
        self, measure: Callable[[], Any], batches: Any, effects: ForwardEffects
    ) -> Tensor:
        """Under lr="auto": take the new anchor, or return to the last one if that was better."""
        params, is_whole = self._trainable(), self._is_whole(batches)
        tuner = Tuner(self.param_groups[0], self._prox_groups(), afresh=not self._is_anchored())
        loss, average = measure()
        accepted = tuner.accepted_loss(
            *mean_losses([loss], params, self._module), is_exact=is_whole
        )
        follows_exactly = is_whole and accepted is not None
        if accepted is None:
            effects.restore()
            if not self._go_back_(tuner) or isinstance(batches, Iterator):
                return loss.new_full((), tuner.anchor_loss)
            del average
            loss, average = measure()
            (accepted,) = mean_losses([loss], params, self._module)
        self._start_loop(params, average)
        tuner.begin_loop_(accepted, is_exact=follows_exactly)
        self._statistics().keep()
        tuner.save()
        return loss

    def _start_loop(self, params: list[Tensor], average: list[Tensor]) -> None:
        self._allocate()
        copy_all_(self._buffers(params, "estimate"), average)
        copy_all_(self._buffers(params, "previous"), params)
        for group in self.param_groups:
            group.update(anchored=trainable_marks(group["params"]), steps_since_anchor=0)

    def _is_whole(self, batches: Any) -> bool:
        """Whether an anchor's batches are known to hold all the data."""
        return True

    def _is_anchored(self) -> bool:
        return all(g["anchored"] == trainable_marks(g["params"]) for g in self.param_groups)

    def _go_back_(self, tuner: Tuner) -> bool:
        is_due = tuner.go_back_()
        self._statistics().restore()
        self._show_move()
        for entries in self.param_groups:
            entries["steps_since_anchor"] = 0
        tuner.save()
        return is_due

    @uncompiled
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Evaluate one batch at the previous point, then at the current one, and take a step.

        The first step after an anchor evaluates once and uses V_0. Returns the current loss.
        Gradients made before the closure cannot be replayed, so it must clear any that exist.

        Args:
            closure: Calls `backward()` on the loss of one fixed batch and returns that loss.
                It skips the batch by returning None without a backward pass.
        """
        closure = self._checked(closure)
        groups, params = self._begin_step(), self._trainable()
        effects = ForwardEffects(params, self._module)
        try:
            batch = self._evaluate_twice(closure, params, effects)
            loss = batch.loss
            if not batch.later:
                return loss
            tuner = Tuner(self.param_groups[0], self._prox_groups()) if self._is_tuned else None
            with self._guarded(groups):
                if tuner is not None:
                    losses = mean_losses([batch.earlier_loss, loss], params, self._module)
                    if not tuner.take_in_(batch, *losses):
                        effects.restore()
                        self._go_back_(tuner)
                        return loss
                self._advance_(params, batch.earlier, batch.later)
                del batch
                estimate = {id(p): self.state[p]["estimate"] for p in params}
                self._update(groups, estimate, 1 if tuner is None else tuner.step)
                if tuner is not None:
                    tuner.save()
        except BaseException:
            effects.restore()
            raise
        for entries in self.param_groups:
            entries["steps_since_anchor"] += 1
        return loss

    def _evaluate_twice(
        self, closure: Callable[[], Any], params: list[Tensor], effects: ForwardEffects
    ) -> Evaluations:
        """One spare copy holds first the current weights, and then the earlier gradients."""
        if not self._has_moved(params):
            loss, found = self._evaluate_first(closure, params)
            return Evaluations(loss, loss, [], _dense(params, found) if found else [])
        spare = clone_all(locals_of(params))
        try:
            self._move_(params, self._buffers(params, "previous"))
            earlier_loss, found = self._evaluate_first(closure, params)
        finally:
            self._move_(params, spare)
        # DDP would overwrite the gradients themselves.
        if has_earlier := bool(found):
            copy_all_(spare, _dense(params, found))
        del found
        effects.restore()
        loss, found = self._evaluate(closure, params)
        later = _dense(params, found) if has_earlier and found else []
        return Evaluations(earlier_loss, loss, spare, later)

    def _evaluate_first(
        self, closure: Callable[[], Any], params: list[Tensor]
    ) -> tuple[Any, Directions]:
        with earlier_gradients_refused(params, self._kind) as check:
            loss, found = self._evaluate(closure, params)
            check(found)
        return loss, found

    def _advance_(self, params: list[Tensor], earlier: list[Tensor], later: list[Tensor]) -> None:
        """Bring the estimate and its point up to date, in place."""
        marks = [entries["anchored"] for entries in self.param_groups]
        factors = [g["damping"] for g in self.param_groups for mark in g["anchored"] if mark == "1"]
        # An interruption here would leave a wrong estimate, and must call for a new anchor.
        for entries in self.param_groups:
            entries["anchored"] = ""
        if earlier:
            estimate = self._buffers(params, "estimate")
            add_all_(estimate, earlier, alpha=-1)
            if any(factor != 1 for factor in factors):
                torch._foreach_mul_(estimate, factors)
            add_all_(estimate, later)
        copy_all_(self._buffers(params, "previous"), params)
        for entries, mark in zip(self.param_groups, marks, strict=True):
            entries["anchored"] = mark

    def _has_moved(self, params: list[Tensor]) -> bool:
        """Since the anchor: by a step, or because something else wrote to the weights."""
        if self.param_groups[0]["steps_since_anchor"]:
            return True
        if not params or not all(map(has_values, params)):
            return False
        gaps = local(params[0]).new_zeros(len(params), dtype=torch.float32)
        for pack in packs_of(
            params, self._buffers(params, "anchor_point" if self._is_tuned else "previous")
        ):
            gaps[pack.owners[0]] += (pack.read(0) - pack.read(1)).abs_().sum().to(gaps)
        return bool(rows_summed_over_shards(params, gaps).sum() > 0)

    def _move_(self, params: list[Tensor], point: list[Tensor]) -> None:
        copy_all_(params, point)
        self._show_move()

    def _show_move(self) -> None:
        # Autocast's casts and FSDP's gathered weights would both hide the move.
        torch.clear_autocast_cache()
        if self._module is not None and any(map(is_sharded, self.param_groups[0]["params"])):
            for owner in self._module.modules():
                getattr(owner, "reshard", lambda: None)()

    def _checked(self, closure: Callable[[], Any] | None) -> Callable[[], Any]:
        if "found_inf" in vars(self):
            # GradScaler removes these only after a step that returns.
            del vars(self)["found_inf"], vars(self)["grad_scale"]
            raise RuntimeError(
                f"{self._kind} cannot run under GradScaler (fp16), which would not unscale the "
                f"closure's two gradients; {_ALTERNATIVES}"
            )
        if not callable(closure):
            raise RuntimeError(
                f"{self._kind}.step needs a closure, as it evaluates each batch at two points: "
                "optimizer.step(lambda: backward(batch)). If a framework calls step() for you "
                f"(Lightning's 16-mixed, Hugging Face's Trainer), {_ALTERNATIVES}"
            )
        refuse_misused_closure()
        if not self._is_anchored():
            raise RuntimeError(
                f"{self._kind} needs an anchor before its first step, and again after parameters "
                "are added, frozen or unfrozen: optimizer.anchor(backward, loader)"
            )
        return closure


def _is_auto(lr: Any) -> bool:
    return isinstance(lr, str) and lr == "auto"


def _dense(params: list[Tensor], found: Directions) -> list[Tensor]:
    """A missing gradient counts as zero."""
    return [local(found[id(p)] if id(p) in found else torch.zeros_like(p)) for p in params]
