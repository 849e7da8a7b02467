"""The prox step for any torch optimizer."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._checks import check_stamp, stamp
from .._tensors import copy_all_, local, widened, working_dtype
from .._wrappers import is_void_step, refuse_scaled_closure, unwrapped
from ..prox._base import Prox
from ._checkpoint import copied_buffers, pack_group, unpack_groups
from ._hook_groups import hook_groups
from ._projection import (
    Group,
    advance,
    project_,
    pruned_scales,
    step_size,
    trainable,
    warn_of_empty_layers,
)
from ._update import State, buffer, latent_weights

_OPTIONS = ("prox", "latent", "pruned_grad_scale", "per_coordinate", "fused", "source")


class ProxHandle:
    """What `attach_prox` returns. Save it beside the optimizer.

    Examples:
        >>> optimizer = torch.optim.AdamW(torch.nn.Linear(4, 4).parameters())
        >>> handle = px.attach_prox(optimizer, px.L1(0.1))
        >>> handle.load_state_dict(handle.state_dict())
        >>> handle.remove()
    """

    def __init__(self, optimizer: torch.optim.Optimizer, groups: list[Group]) -> None:
        self._optimizer, self._groups = optimizer, groups
        self._state: State = defaultdict(dict)
        self._holds_dense = self._skips = False
        for group in groups:
            for p in trainable(group) if group["latent"] else ():
                # Distributed checkpoint loads only into tensors that exist.
                for name in ("latent", "step_sum") if group["per_coordinate"] else ("latent",):
                    buffer(self._state, p, name)
        self._hooks = [
            optimizer.register_step_pre_hook(self._before),
            optimizer.register_step_post_hook(self._after),
        ]

    def remove(self) -> None:
        """Stop applying the prox. The model keeps its present weights."""
        for hook in self._hooks:
            hook.remove()

    def state_dict(self) -> dict[str, Any]:
        """Penalties, counters and latent weights, as plain values and tensors."""
        return {
            **stamp("ProxHandle"),
            "param_groups": [pack_group(group, "ProxHandle") for group in self._groups],
            "state": {str(i): dict(self._state[p]) for i, p in enumerate(self._params())},
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict()`. A checkpoint that does not fit changes nothing."""
        check_stamp(state_dict, "ProxHandle", ["param_groups", "state"])
        groups = unpack_groups(state_dict, self._groups, "ProxHandle", _OPTIONS)
        saved = state_dict["state"]
        state = {p: copied_buffers(p, saved.get(str(i), {})) for i, p in enumerate(self._params())}
        self._state.update(state)
        self._holds_dense = False
        for group, options in zip(self._groups, groups, strict=True):
            group.update(options, source=group["source"])

    def __repr__(self) -> str:
        penalties = ", ".join(dict.fromkeys(repr(group["prox"]) for group in self._groups))
        return f"ProxHandle({penalties} on {len(self._params())} parameters)"

    def _params(self) -> list[Tensor]:
        return [p for group in self._groups for p in group["params"]]

    def _before(self, optimizer: Any, args: Any, kwargs: Any) -> Any:
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is not None:
            refuse_scaled_closure()
        self._skips = is_void_step(optimizer)
        if self._skips:
            return None
        if closure is None:
            self._prepare()
            return None

        # The loss belongs at the sparse point, so the dense copy moves in only afterwards.
        def evaluate() -> Any:
            if self._holds_dense:
                self._finish(counts=False)
            loss = closure()
            self._prepare()
            return loss

        if len(args) > 1:
            return (args[0], evaluate, *args[2:]), kwargs
        return args, {**kwargs, "closure": evaluate}

    def _after(self, optimizer: Any, args: Any, kwargs: Any) -> None:
        if not self._skips:
            if not self._holds_dense and any(group["latent"] for group in self._groups):
                raise RuntimeError("latent=True needs an optimizer that calls the closure it gets")
            self._finish(counts=True)

    @torch.no_grad()
    def _prepare(self) -> None:
        """Scale pruned weights' gradients, and hand the optimizer the dense weights."""
        if self._holds_dense:
            return  # The optimizer failed in its last step, after the same preparation.
        for group in self._groups:
            params = trainable(group)
            if group["pruned_grad_scale"] != 1 and params:
                scales = pruned_scales(params, group["pruned_grad_scale"])
                for p, scale in zip(params, scales, strict=True):
                    if p.grad is not None:
                        local(p.grad).mul_(scale)
            if group["latent"]:
                copy_all_(params, latent_weights(group, self._state, params))
                self._holds_dense = True

    @torch.no_grad()
    def _finish(self, *, counts: bool) -> None:
        """Take the optimizer's move into the dense copy, and leave the prox in the model."""
        for group in self._groups if self._holds_dense else ():
            if group["latent"]:
                params = trainable(group)
                _absorb_([buffer(self._state, p, "latent") for p in params], params)
        self._holds_dense = False
        for index, group in enumerate(self._groups):
            params = trainable(group)
            sources = [buffer(self._state, p, "latent") if group["latent"] else p for p in params]
            settings = self._optimizer.param_groups[group["source"]]
            lr = step_size(settings["lr"]) if counts else 0.0
            step = advance(group, lr) if counts else group["step_sum"]
            if group["per_coordinate"]:
                for p, source in zip(params, sources, strict=True):
                    project_(group, [p], [source], self._adam_step(group, settings, p, lr))
            else:
                project_(group, params, sources, step)
            warn_of_empty_layers(group, index)

    def _adam_step(self, group: Group, settings: Group, p: Tensor, lr: Any) -> Tensor:
        """lr / (sqrt(v̂) + eps), or its sum so far for latent weights."""
        moments = self._optimizer.state.get(p)
        if p.grad is None or not moments:
            step = torch.zeros_like(widened(local(p)))
        else:
            square = moments["max_exp_avg_sq" if settings["amsgrad"] else "exp_avg_sq"]
            correction = 1 - settings["betas"][1] ** moments["step"].to(working_dtype(p.dtype))
            step = lr / ((widened(local(square)) / correction).sqrt_() + settings["eps"])
        return local(buffer(self._state, p, "step_sum")).add_(step) if group["latent"] else step


def _absorb_(dense: list[Tensor], params: list[Tensor]) -> None:
    pairs = [(local(z), local(p)) for z, p in zip(dense, params, strict=True)]
    exact = [(z, p) for z, p in pairs if z.dtype == p.dtype]
    copy_all_([z for z, _ in exact], [p for _, p in exact])
    for z, p in pairs:
        if z.dtype != p.dtype:
            # Add only the move, to keep the bits that the low-precision weight could not hold.
            z.add_(widened(p) - z.to(p.dtype))


def attach_prox(
    optimizer: torch.optim.Optimizer,
    prox: Prox | None,
    params: Iterable[Any] | None = None,
    *,
    latent: bool = False,
    pruned_grad_scale: float = 1.0,
    per_coordinate: bool = False,
    fused: bool = False,
) -> ProxHandle:
    """Follow each step of any torch optimizer with x ← prox(x, lr).

    Args:
        optimizer: Its parameter groups supply lr. A group's own `prox`, as set by
            `param_groups`, replaces the argument. Groups added later are not covered.
        prox: A penalty or a function `(x, step) -> Tensor`.
        params: Parameters, named parameters or groups to restrict the prox to. Default: all.
        latent: As in `ProxSGD_AS`.
        pruned_grad_scale: As in `ProxSGD_AS`. It scales `.grad`, which Adam largely undoes.
        per_coordinate: Use Adam's own step lr / (sqrt(v̂) + eps) for each weight, so that lam
            means the same as with SGD. For Adam and AdamW with an elementwise penalty.
        fused: As in `ProxSGD_AS`.

    Examples:
        >>> model = torch.nn.Linear(8, 4)
        >>> optimizer = torch.optim.AdamW(model.parameters())
        >>> handle = px.attach_prox(optimizer, px.NM(2, 4), [model.weight], latent=True)
        >>> model(torch.randn(5, 8)).sum().backward()
        >>> optimizer.step()
        >>> int(model.weight.count_nonzero())
        16
    """
    optimizer = unwrapped(optimizer)
    options = {"latent": latent, "pruned_grad_scale": pruned_grad_scale, "fused": fused}
    options.update(per_coordinate=bool(per_coordinate))
    return ProxHandle(optimizer, hook_groups(optimizer, prox, params, options))
