"""What the three optimizers share: options, evaluation and checkpoints."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._compat._format_1 import upgrade_pickled_group_, upgraded_checkpoint
from ..._core._checks import Entries, labels, real
from ..._core._refusals import (
    refuse_flat_shards,
    refuse_graph_capture,
    refuse_under_zero_redundancy,
)
from ..._core._wrappers import params_of
from ...prox._codec import is_custom
from ._buffers import copied_buffers, hand_over
from ._checkpoint import check_momentum, pack_group, unpack_groups
from ._closure import check_skipped_batch
from ._empty_layers import warn_of_empty_layers
from ._group import ProxGroup, step_size
from ._method import Method
from ._progress import Progress
from ._rollback import undone_on_error
from ._update import Directions, clipping_factors, gradients, update_group_

# The counters change at every step, so a trace of it would be made anew every time.
uncompiled: Callable[[Any], Any] = torch._disable_dynamo


class ProxOptimizer(torch.optim.Optimizer):
    # The name in checkpoints, which a user's subclass keeps.
    _kind: str

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._check_options(defaults)
        super().__init__(params, defaults)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for entries in self.param_groups:
            upgrade_pickled_group_(entries, self.state, self._kind)
            # torch also calls this to load a checkpoint, but passes the defaults only for a copy.
            if "defaults" in state:
                Progress(entries).release_ramp()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with options of their own if they are to differ."""
        super().add_param_group(dict(param_group))
        try:
            self._start(self.param_groups[-1])
        except BaseException:
            self.param_groups.pop()
            raise
        # Distributed checkpoint takes a trial step if it finds no state.
        self._allocate()

    def state_dict(self) -> dict[str, Any]:
        """The whole state, a ramp's included, as tensors and plain values, but no custom prox."""

        def pack(_: Any, state_dict: dict[str, Any]) -> None:
            for packed, entries in zip(state_dict["param_groups"], self.param_groups, strict=True):
                packed.update(pack_group(entries, self._kind))

        self._allocate()
        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict()`. A checkpoint that does not fit changes nothing."""
        state: dict[Tensor, Any] = {}
        proxes: list[Any] = []

        # As hooks, these run after a user's pre-hooks and before their post-hooks.
        def take(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            saved = upgraded_checkpoint(saved, self.param_groups)
            options = self.defaults.keys() - {"differentiable"}
            groups = unpack_groups(saved, self.param_groups, self._kind, options)
            for stored, entries in zip(saved["param_groups"], self.param_groups, strict=True):
                for key, p in zip(stored["params"], entries["params"], strict=True):
                    state[p] = copied_buffers(p, saved["state"].get(key, {}))
            check_momentum(saved["param_groups"], state)
            # torch deep-copies the groups, but a user's prox must stay the same object.
            proxes.extend(entries.pop("prox") for entries in groups)
            return {"state": {}, "param_groups": groups}

        def put(_: Any) -> None:
            self.state.update(state)
            for entries, prox in zip(self.param_groups, proxes, strict=True):
                entries["prox"] = prox

        with (
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(put, prepend=True),
        ):
            super().load_state_dict(state_dict)

    @property
    def _own_buffers(self) -> tuple[str, ...]:
        """Parameter-sized buffers besides momentum and latent weights."""
        return ()

    @property
    def _method(self) -> Method:
        return Method()

    def _prox_groups(self) -> list[ProxGroup]:
        groups, method = enumerate(self.param_groups), self._method
        return [ProxGroup(entries, self.state, i, method) for i, entries in groups]

    def _check_options(self, options: Entries) -> None:
        lr = step_size(options["lr"])
        if not isinstance(options["lr"], Tensor):
            options["lr"] = lr
        for name in ("momentum", "weight_decay"):
            options[name] = real(name, options[name])
        if options["max_grad_norm"] is not None:
            options["max_grad_norm"] = real("max_grad_norm", options["max_grad_norm"], above=0)

    def _start(self, entries: Entries) -> None:
        self._check_options(entries)
        first, group = self._prox_groups()[0], self._prox_groups()[-1]
        if len(set(map(id, group.params))) < len(group.params):
            raise ValueError("a parameter is listed twice; list tied weights once")
        group.start(beside=first.progress if group.index else None)
        entries.update(labels(self._kind))
        if group.penalty is not None and group.penalty._couples_tensors:
            refuse_under_zero_redundancy(
                ValueError(
                    "ZeroRedundancyOptimizer would rank each share of the weights alone; "
                    "use Sparsity(..., per_tensor=True), or attach_prox on the wrapper"
                )
            )
        if entries["max_grad_norm"] is not None:
            refuse_under_zero_redundancy(
                ValueError(
                    "under ZeroRedundancyOptimizer, max_grad_norm would clip each share of the "
                    "gradient alone; call clip_grad_norm_ before the step instead"
                )
            )

    def _allocate(self) -> None:
        """Give each parameter the buffers that its options call for; schedulers change those."""
        self._follow_parameters()
        for group in self._prox_groups():
            group.allocate(*self._own_buffers, *["momentum_buffer"] * bool(group["momentum"]))

    def _follow_parameters(self) -> None:
        params = params_of(self)
        # The state is in the order of the parameters, unless something has replaced them.
        if list(map(id, params)) != list(map(id, self.state)):
            ids = set(map(id, params))
            gone = [p for p in self.state if id(p) not in ids]
            if gone and (new := [p for p in params if p not in self.state]):
                hand_over(self.state, gone, new)
            for p in gone:
                self.state.pop(p, None)

    def _trainable(self) -> list[Tensor]:
        return [p for p in params_of(self) if p.requires_grad]

    def _clear_gradients(self) -> None:
        for p in params_of(self):
            p.grad = None

    def _begin_step(self) -> list[ProxGroup]:
        """Refuse what cannot work, then catch up with whatever changed since the last step."""
        groups = self._prox_groups()
        refuse_graph_capture(groups[0].params)
        for group in groups:
            step_size(group["lr"])
            group.check()
            if group["max_grad_norm"] is not None:
                refuse_flat_shards(group.params, "max_grad_norm")
        self._follow_parameters()
        for group in groups:
            group.follow_model()
        return groups

    def _evaluate(self, closure: Callable[[], Any], params: list[Tensor]) -> tuple[Any, Directions]:
        """Run a closure and take the gradients, leaving none behind."""
        try:
            with torch.enable_grad():
                loss = closure()
            found = gradients(params)
        finally:
            self._clear_gradients()
        if params and not found:
            check_skipped_batch(loss, has_stepped=self._prox_groups()[0].progress.steps_taken > 0)
        return loss, found

    def _guarded(self, groups: list[ProxGroup]) -> contextlib.AbstractContextManager[None]:
        """Undo a step that fails halfway, as only one with a user's own prox can."""
        if any(is_custom(group["prox"]) for group in groups):
            return undone_on_error(self.param_groups, self.state)
        return contextlib.nullcontext()

    def _update(
        self,
        groups: list[ProxGroup],
        directions: Directions,
        factor: float = 1,
        scales: str | None = None,
    ) -> None:
        """x ← prox(x - lr · d). The factor, and the buffer that `scales` names, multiply lr."""
        rates = [step_size(group["lr"]) * factor for group in groups]
        factors = clipping_factors(groups, directions)
        for group, lr, clip in zip(groups, rates, factors, strict=True):
            update_group_(group, directions, lr, clip, group.buffers(scales) if scales else None)
        for group in groups:
            warn_of_empty_layers(group)
