"""The prox step for any torch optimizer."""

from collections.abc import Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._checks import check_stamp
from .._wrappers import unwrapped
from ..prox._base import Prox, as_penalty
from ..prox._constraints import NM, Sparsity
from ..prox._coupled import Coupled
from ._attachment import Attachment, attachment_of
from ._base import ProxOptimizer
from ._checkpoint import upgrade_pickled_
from ._gradual import gradual_options
from ._group import ProxGroup
from ._hook_groups import hook_groups
from ._hook_state import HookState
from ._interception import is_schedule_free
from ._progress import Entries
from ._regroup import regrouped_hook

# The share of a run over which `sparsify` prunes weights; whole units; and those under SGD.
_RAMP_SHARE, _UNIT_RAMP_SHARE, _SGD_UNIT_RAMP_SHARE = 0.6, 0.3, 0.15


class ProxHandle:
    """What `attach_prox` returns. Its state is also part of the optimizer's `state_dict()`.

    Examples:
        >>> optimizer = torch.optim.AdamW(torch.nn.Linear(4, 4).parameters())
        >>> handle = px.attach_prox(optimizer, px.L1(0.1))
        >>> handle.load_state_dict(handle.state_dict())
        >>> handle.remove()
    """

    def __init__(self, attachment: Attachment, hook: HookState) -> None:
        self._attachment, self._hook = attachment, hook

    # A handle that format 1 pickled whole names these, as its hooks.
    _before = _after = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_hook" in state:
            vars(self).update(state)
            return
        optimizer = state["_optimizer"]
        self._attachment = attachment_of(optimizer) or Attachment(optimizer)
        self._hook = HookState(state["_groups"], optimizer)
        self._hook.state = state["_state"]
        for entries in self._hook.entries:
            upgrade_pickled_(entries, self._hook.state, "ProxHandle")
        self._attachment.add(self._hook, optimizer)

    def remove(self) -> None:
        """Stop applying the prox. The model keeps its present weights."""
        self._attachment.remove(self._hook)

    def state_dict(self) -> dict[str, Any]:
        """Penalties, counters and latent weights, as plain values and tensors."""
        self._attachment.current_groups()
        return self._hook.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict()`. A checkpoint that does not fit changes nothing."""
        self._attachment.current_groups()
        check_stamp(state_dict, "ProxHandle", ["param_groups", "state"])
        saved = regrouped_hook(state_dict, self._hook.params, self._attachment.all_params())
        self._attachment.load([self._hook.stage(saved)])

    def __repr__(self) -> str:
        penalties = ", ".join(dict.fromkeys(repr(group["prox"]) for group in self._hook.groups))
        return f"ProxHandle({penalties} on {len(self._hook.params)} parameters)"


Handle = TypeVar("Handle", bound=ProxHandle)


def handles_of(optimizer: Any) -> list[ProxHandle]:
    attachment = attachment_of(optimizer)
    return [] if attachment is None else [ProxHandle(attachment, h) for h in attachment.hooks]


def prox_groups(owner: Any) -> list[ProxGroup]:
    """The groups of a handle, of one of our optimizers, or of all the hooks on another."""
    if isinstance(owner, ProxHandle):
        owner._attachment.current_groups()
        return owner._hook.groups
    optimizer, attachment = unwrapped(owner), attachment_of(owner)
    own = optimizer._prox_groups() if isinstance(optimizer, ProxOptimizer) else []
    return own + ([] if attachment is None else attachment.current_groups())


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
    """Follow each step of any torch optimizer with x ← prox(x, step).

    Under `torch.optim.SGD` the step is lr, lengthened as momentum lengthens it, so the run
    minimises loss + penalty. Under any other optimizer it is lr. The hook's state travels in
    the optimizer's `state_dict()`, and in its copies.

    Args:
        optimizer: The outermost one, if one wraps another. A group's own `prox`, as set by
            `param_groups` or later, replaces the argument. Groups added later are not covered.
        prox: A penalty or a function `(x, step) -> Tensor`.
        params: Parameters, named parameters or groups to restrict the prox to. Default: all.
        latent: As in `ProxSGD_AS`. Always on for a schedule-free optimizer, which averages
            the dense weights.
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
    inner = unwrapped(optimizer)
    if isinstance(inner, ProxOptimizer):
        raise TypeError(
            f"{type(inner).__name__} has its own prox; pass it prox=... instead. Inside a wrapper "
            "that moves the weights, such as Lookahead, use torch.optim.SGD and this hook"
        )
    options = {
        "latent": latent or is_schedule_free(inner),
        "pruned_grad_scale": pruned_grad_scale,
        "per_coordinate": bool(per_coordinate),
        "fused": fused,
    }
    attachment = attachment_of(inner) or Attachment(inner)
    hook = _checked_hook(attachment, hook_groups(attachment, prox, params, options))
    attachment.add(hook, optimizer)
    return ProxHandle(attachment, hook)


def attach_scheduled(
    kind: type[Handle], optimizer: Any, prox: Prox, named: list[tuple[str, Tensor]], steps: int
) -> Handle:
    """The hook of `sparsify`, with its ramp. It replaces an earlier one on the same weights."""
    inner, ids = unwrapped(optimizer), {id(p) for _, p in named}
    attachment = attachment_of(inner) or Attachment(inner)
    earlier = [h for h in attachment.hooks if h.is_scheduled and ids & set(map(id, h.params))]
    if any(p.requires_grad and id(p) not in ids for hook in earlier for p in hook.params):
        raise ValueError(
            "an earlier sparsify prunes these weights together with others, which would grow "
            "dense again; include those too, or remove() its handle and hold them with freeze_mask"
        )
    for group in prox_groups(inner):
        is_replaced = any(group.state is hook.state for hook in earlier)
        if group["latent"] and not is_replaced and ids & set(map(id, group.params)):
            raise ValueError("sparsify keeps latent weights of its own; drop latent=True")
    options: Entries = {"pruned_grad_scale": 1.0, "per_coordinate": False, "fused": False}
    is_latent = as_penalty(prox)._is_constraint or is_schedule_free(inner)
    options.update(scheduled=True, latent=is_latent)
    is_sgd, ramp_share = attachment.sgd is not None, _RAMP_SHARE
    if isinstance(prox, Coupled):
        options.update(latent=False, weighs_size=is_sgd)
        ramp_share = _SGD_UNIT_RAMP_SHARE if is_sgd else _UNIT_RAMP_SHARE
    if isinstance(prox, Sparsity | NM):
        options.update(gradual_options(steps, is_sgd=is_sgd))
        options["softness"] = getattr(prox, "softness", 0) or options["softness"]
    hook = _checked_hook(attachment, hook_groups(attachment, prox, named, options))
    for group in hook.groups:
        # From position 1, so that the ramp's last step is at full strength.
        group.set_ramp(1, max(round(ramp_share * steps), 1), automatic=True)
    for old in earlier:
        attachment.remove(old)
    attachment.add(hook, optimizer)
    return kind(attachment, hook)


def _checked_hook(attachment: Attachment, groups: list[Entries]) -> HookState:
    hook = HookState(groups, attachment.optimizer)
    for group in hook.groups:
        group.start()
        attachment.check(group)
    return hook
