"""What `attach_prox` returns, and the groups behind an optimizer or a handle."""

from typing import Any

from ..._compat._format_1 import hook_of_pickled_handle, upgraded_hook_checkpoint
from ..._core._checks import check_stamp
from ..._core._wrappers import params_of, unwrapped
from .._engine._base import ProxOptimizer
from .._engine._group import ProxGroup
from .._engine._method import Method
from ._attachment import Attachment, attachment_of
from ._state import HookState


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

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (old := hook_of_pickled_handle(state)) is None:
            vars(self).update(state)
            return
        optimizer, groups, tensors = old
        self._attachment = attachment_of(optimizer) or Attachment(optimizer)
        self._hook = HookState(groups, [Method()] * len(groups), optimizer)
        self._hook.state = tensors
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
        params = params_of(self._attachment.optimizer)
        saved = upgraded_hook_checkpoint(state_dict, self._hook.entries, params)
        self._attachment.load([self._hook.stage(saved)])

    def __repr__(self) -> str:
        penalties = ", ".join(dict.fromkeys(repr(group["prox"]) for group in self._hook.groups))
        return f"ProxHandle({penalties} on {len(self._hook.params)} parameters)"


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
