"""The arguments, state and refusals that SARAH and SPIDER share."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from ..._core._checks import Entries, share
from ..._core._refusals import (
    refuse_misused_closure,
    refuse_under_zero_redundancy,
)
from ..._core._tensors import (
    widened,
)
from ...prox._base import Prox
from ._base import ProxOptimizer
from ._buffers import buffer
from ._method import Method
from ._recursion import Recursion, StepRule

_ALTERNATIVES = "use bf16 autocast in a loop that passes a closure, ProxSGD_AS, or attach_prox"


class RecursiveOptimizer(ProxOptimizer):
    # Makes GradScaler hand every step to us, so that we can refuse it by name.
    _step_supports_amp_scaling = True
    # The `StepRule` for lr="auto".
    _self_tuning: Any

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
        rule = self._rule(self._recursion())
        if rule.scales and rule.factor:
            return buffer(self.state, param, rule.scales) * (rule.factor * entries["lr"])
        return torch.ones_like(widened(param.detach())) * entries["lr"]

    @property
    def _rule(self) -> Any:
        """The `StepRule` of this optimizer, as a class."""
        return self._self_tuning if self._self_tuning.is_on(self.param_groups[0]) else StepRule

    @property
    def _method(self) -> Method:
        return self._rule.method

    @property
    def _own_buffers(self) -> tuple[str, ...]:
        return "estimate", "previous", *self._rule.buffers

    def _recursion(self) -> Recursion:
        return Recursion(self, self._module)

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
            self._self_tuning.switch_on_(entries)
        if is_auto != self._self_tuning.is_on(self.param_groups[0]):
            raise ValueError('lr="auto" holds for all parameter groups or none; give all the same')
        # From here on, lr is a factor on the step that is found, which a scheduler may change.
        entries.update({"lr": 1.0} if is_auto else {})
        super()._start(entries)
        # `anchored` marks the parameters that the estimate covers, and is empty without one.
        entries.update(anchored="", steps_since_anchor=0)

    def _allocate(self) -> None:
        super()._allocate()
        self._rule(self._recursion()).allocate()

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
        if not self._recursion().is_anchored:
            raise RuntimeError(
                f"{self._kind} needs an anchor before its first step, and again after parameters "
                "are added, frozen or unfrozen: optimizer.anchor(backward, loader)"
            )
        return closure


def _is_auto(lr: Any) -> bool:
    return isinstance(lr, str) and lr == "auto"
