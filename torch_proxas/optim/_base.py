"""What the three optimizers share: options, state, evaluation and checkpoints."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._callers import called_from
from .._checks import real
from ..prox._base import as_penalty
from ..prox._codec import is_custom
from ._checkpoint import copied_buffers, pack_group, unpack_groups
from ._projection import Group, start_group, step_size, trainable, warn_of_empty_layers
from ._rollback import undone_on_error
from ._update import Directions, buffer, clipped, gradients, update_group_

LIGHTNING = ("lightning.", "pytorch_lightning.")
ZERO = "torch.distributed.optim.zero_redundancy_optimizer"


class ProxOptimizer(torch.optim.Optimizer):
    # The name in checkpoints, which a user's subclass keeps.
    _kind: str

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._check_options(defaults)
        super().__init__(params, defaults)

    def _check_options(self, options: Group) -> None:
        lr = step_size(options["lr"])
        if not isinstance(options["lr"], Tensor):
            options["lr"] = lr
        for name in ("momentum", "weight_decay"):
            options[name] = real(name, options[name])
        if options["max_grad_norm"] is not None:
            options["max_grad_norm"] = real("max_grad_norm", options["max_grad_norm"], above=0)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with options of their own if they are to differ."""
        super().add_param_group(dict(param_group))
        group = self.param_groups[-1]
        try:
            self._check_options(group)
            start_group(group, len(self.param_groups) - 1)
            self._start(group)
        except BaseException:
            self.param_groups.pop()
            raise

    def _start(self, group: Group) -> None:
        if len(set(map(id, group["params"]))) < len(group["params"]):
            raise ValueError("a parameter is listed twice; list tied weights once")
        if (
            group["prox"] is not None
            and as_penalty(group["prox"])._couples_tensors
            and called_from(ZERO)
        ):
            raise ValueError(
                "ZeroRedundancyOptimizer would rank each share of the weights alone; "
                "use Sparsity(..., per_tensor=True), or attach_prox on the wrapper"
            )
        # Distributed checkpoint takes a trial step if it finds no state, and loads in place.
        names = self._buffer_names(group)
        for p in group["params"]:
            self.state[p] = {}
            for name in names if p.requires_grad else ():
                buffer(self.state, p, name)

    def _buffer_names(self, group: Group) -> list[str]:
        wanted = {"momentum_buffer": group["momentum"], "latent": group["latent"]}
        return [name for name, on in wanted.items() if on]

    def _trainable(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in trainable(group)]

    def _clear_gradients(self) -> None:
        for group in self.param_groups:
            for p in group["params"]:
                p.grad = None

    def _evaluate(self, closure: Callable[[], Any], params: list[Tensor]) -> tuple[Any, Directions]:
        """Run a closure and take its gradients, leaving none behind."""
        try:
            with torch.enable_grad():
                loss = closure()
            found = gradients(params)
        finally:
            self._clear_gradients()
        if params and not found:
            raise RuntimeError(
                "the closure left no gradient on this optimizer's parameters; "
                "it must compute the loss and call loss.backward()"
            )
        return loss, found

    def _update(self, directions: Directions) -> None:
        groups = self.param_groups
        rates = [step_size(group["lr"]) for group in groups]
        directions = clipped(groups, directions)
        # Only a user's prox can fail halfway.
        may_fail = any(is_custom(group["prox"]) for group in groups)
        with undone_on_error(groups, self.state) if may_fail else contextlib.nullcontext():
            for group, lr in zip(groups, rates, strict=True):
                update_group_(group, self.state, directions, lr)
        for index, group in enumerate(groups):
            warn_of_empty_layers(group, index)

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors and plain values. A user's own prox is not stored."""
        state = super().state_dict()
        for packed, group in zip(state["param_groups"], self.param_groups, strict=True):
            packed.update(pack_group({**packed, "params": group["params"]}, self._kind))
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict()`. A checkpoint that does not fit changes nothing."""
        required = self.defaults.keys() - {"differentiable"}
        groups = unpack_groups(state_dict, self.param_groups, self._kind, required)
        state = {
            p: copied_buffers(p, state_dict["state"].get(key, {}))
            for saved, group in zip(groups, self.param_groups, strict=True)
            for key, p in zip(saved["params"], group["params"], strict=True)
        }
        # torch deep-copies the groups, but a user's prox must stay the same object.
        bare = [{**group, "prox": None} for group in groups]
        super().load_state_dict({"state": {}, "param_groups": bare})
        self.state.update(state)
        for group, saved in zip(self.param_groups, groups, strict=True):
            group["prox"] = saved["prox"]
