"""All the prox hooks of one optimizer, and how they keep up with it."""

import warnings
from collections.abc import Mapping, MutableMapping
from typing import Any

from torch.optim import Optimizer

from ..._compat._regroup import regrouped
from ..._core._checks import Entries
from ..._core._tensors import shapes_of
from ..._core._wrappers import layers, params_of
from ...prox._base import as_penalty
from ...prox._codec import encode
from .._engine._base import ProxOptimizer
from .._engine._buffers import PREFIX, without_ours
from .._engine._checkpoint import check_shapes
from .._engine._group import ProxGroup
from .._engine._method import Method
from ._checkpoint import TEXT, has_torch_layout, key_of, merge_, split
from ._interception import Commit, intercept, listener_of
from ._state import HookState, Slot, method_options
from ._step import HookStep
from ._step_size import check_group, sgd_in

# The key of the hooks' checkpoints, in an optimizer's that does not have torch's layout.
_BESIDE = "prox_hook_checkpoints"
_OTHER_HOOKS = (
    "the checkpoint's prox hooks cover other parameters than this optimizer's, so their state was "
    "not loaded. To resume, attach them as the saved run did"
)


def attachment_of(optimizer: Any) -> "Attachment | None":
    return listener_of(layers(optimizer)[-1])


class Attachment:
    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer, self.step = optimizer, HookStep(optimizer, self)
        self.hooks: list[HookState] = []
        # By the number of each of the optimizer's groups: its `prox` when last seen, and the
        # `prox` that a hook already applies there, which a later hook does not apply again.
        self._declared: dict[int, Any] = {}
        self.applied: dict[int, Any] = {}
        self._loaded_early = _loaded_early(optimizer)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "step"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy is never in the middle of a step.
        vars(self).update(state, step=HookStep(state["optimizer"], self))

    def add(self, hook: HookState, wrapper: Any) -> None:
        """Start serving a hook whose groups have been checked."""
        if not self.hooks:
            self._declared = {}
        for layer in layers(wrapper):
            intercept(layer, self, innermost=layer is self.optimizer)
        self._resume_late(hook)
        self.hooks.append(hook)
        for source, entries in enumerate(self.optimizer.param_groups):
            if isinstance(entries.get("prox"), str):
                entries["prox"] = next((g["prox"] for g in self._groups_from(source)), None)
            self._declared.setdefault(source, entries.get("prox"))
            if any(g["prox"] is entries.get("prox") for g in self._groups_from(source)):
                self.applied[source] = entries.get("prox")
        self._show_keys()

    def remove(self, hook: HookState) -> None:
        if hook in self.hooks:
            self.hooks.remove(hook)
            self._show_keys()

    def current_groups(self) -> list[ProxGroup]:
        for hook in self.hooks:
            hook.follow_parameters()
        if not all(hook.is_scheduled for hook in self.hooks):
            self._follow_declared()
        return [group for hook in self.hooks for group in hook.groups]

    def before_any_step(self) -> None:
        """An optimizer makes a parameter's state only if it finds none, so ours must not be all."""
        for entries in self.optimizer.state.values():
            if entries and not without_ours(entries):
                entries.clear()

    def after_any_step(self) -> None:
        self._loaded_early = None
        self._show_state_keys(stepped=True)

    def load(self, commits: list[Commit]) -> None:
        """Put staged checkpoints in place, and their penalties in the optimizer's groups."""
        shown = {
            source: entries
            for source, prox in self._declared.items()
            for entries in self._groups_from(source)
            if prox is not None and entries["prox"] is prox
        }
        for commit in commits:
            commit()
        for source, entries in shown.items():
            self.optimizer.param_groups[source]["prox"] = entries["prox"]
            self._declared[source] = self.applied[source] = entries["prox"]

    def add_to_checkpoint(self, optimizer: Any, state_dict: Any) -> None:
        if has_torch_layout(state_dict, self.optimizer.param_groups):
            self.current_groups()
            hooks = [(hook.state_dict(), _slots(hook)) for hook in self.hooks]
            merge_(state_dict, hooks, shapes_of(params_of(self.optimizer)) if hooks else "")
        elif optimizer is self.optimizer and self.hooks:
            self.current_groups()
            if isinstance(state_dict, MutableMapping):
                state_dict[_BESIDE] = [hook.state_dict() for hook in self.hooks]
            else:
                _warn(
                    "this optimizer's state_dict is no dict, so the checkpoint lacks the pruning "
                    "state; save and load the state_dict of the prox's handle too"
                )

    def take_from_checkpoint(self, state_dict: Any) -> tuple[Any, Commit]:
        state_dict = regrouped(state_dict, self.optimizer.param_groups)
        self.step.forget_masters()
        if isinstance(state_dict, Mapping) and _BESIDE in state_dict:
            return self._take_from_beside(dict(state_dict))
        if not has_torch_layout(state_dict, self.optimizer.param_groups):
            return state_dict, lambda: None
        self.current_groups()
        rest, added = split(state_dict)
        commits = self._staged(added) if added and self.hooks else []
        # Our own optimizers load their own prox.
        is_ours = isinstance(self.optimizer, ProxOptimizer)
        before = [{} if is_ours else dict(entries) for entries in self.optimizer.param_groups]
        for packed in () if is_ours else rest["param_groups"]:
            packed.pop("prox", None)

        def commit() -> None:
            for entries, old in zip(self.optimizer.param_groups, before, strict=True):
                entries.update({"prox": old["prox"]} if "prox" in old else {})
            self.load(commits)
            self._show_keys()

        return rest, commit

    def _take_from_beside(self, state_dict: dict[str, Any]) -> tuple[Any, Commit]:
        self.current_groups()
        saved = state_dict.pop(_BESIDE)
        if len(saved) != len(self.hooks):
            _warn(_OTHER_HOOKS)
            return state_dict, lambda: None
        commits = [hook.stage(own) for hook, own in zip(self.hooks, saved, strict=True)]
        return state_dict, lambda: self.load(commits)

    def _groups_from(self, source: int) -> list[Entries]:
        return [
            entries
            for hook in self.hooks
            if not hook.is_scheduled
            for entries, slots in zip(hook.entries, hook.slots, strict=True)
            if any(slot[0] == source for slot in slots)
        ]

    def _staged(self, added: dict[str, Any]) -> list[Commit]:
        check_shapes(added["shapes"], params_of(self.optimizer))
        if list(map(_layout, added["hooks"])) != [_layout_of(hook) for hook in self.hooks]:
            _warn(_OTHER_HOOKS)
            return []
        pairs = list(zip(self.hooks, added["hooks"], strict=True))
        commits = [hook.stage(saved) for hook, saved in pairs]
        if any(
            not hook.groups[0].progress.steps_taken and not _agrees(hook, s) for hook, s in pairs
        ):
            _warn(
                "the checkpoint's prox replaces the one given here, as its lr does. For a new "
                "prox, load first, then give it to attach_prox or sparsify as an argument"
            )
        return commits

    def _resume_late(self, hook: HookState) -> None:
        """Resume a hook that is attached only after its optimizer was loaded."""
        saved_hooks = self._loaded_early["hooks"] if self._loaded_early else []
        for saved in saved_hooks[len(self.hooks) : len(self.hooks) + 1]:
            if _layout(saved) == _layout_of(hook) and _agrees(hook, saved):
                hook.stage(saved)()
                if hook.groups[0]["latent"] and any(p.element_size() < 4 for p in hook.params):
                    _warn(
                        "torch rounded the latent weights when it loaded them, so they start "
                        "again from the model; attach the prox before load_state_dict"
                    )

    def _follow_declared(self) -> None:
        """Setting `prox` in one of the optimizer's groups sets it for the hooks there."""
        declared = {i: entries.get("prox") for i, entries in enumerate(self.optimizer.param_groups)}
        changed = [i for i, prox in declared.items() if prox is not self._declared.get(i)]
        updates = []
        for source in changed:
            prox = declared[source]
            if prox is not None and not self._groups_from(source):
                _warn(
                    f"the prox of parameter group {source} has no effect, as no hook covers that "
                    "group; call attach_prox(optimizer, None, [group]) for it"
                )
            for entries in self._groups_from(source):
                sources = [i for i in declared if any(e is entries for e in self._groups_from(i))]
                _check_new_prox(prox, [declared[i] for i in sources], sources)
                check_group(
                    self.optimizer, ProxGroup({**entries, "prox": prox}, {}, source, Method())
                )
                updates.append((source, entries))
        for source, entries in updates:
            entries["prox"] = self.applied[source] = declared[source]
        self._declared = declared

    def _show_keys(self) -> None:
        """A flattened checkpoint restores only the keys that the live optimizer has."""
        self.optimizer.param_groups[0].pop(TEXT, None)
        self.optimizer.param_groups[0].update({TEXT: None} if self.hooks else {})
        for entries in self.optimizer.state.values():
            for key in [k for k in entries if str(k).startswith(PREFIX)] if entries else ():
                del entries[key]
        if self.optimizer.state:
            self._show_state_keys(stepped=False)

    def _show_state_keys(self, *, stepped: bool) -> None:
        """Add our tensors only where the optimizer has made its own state, or needs none."""
        state, is_sgd = self.optimizer.state, sgd_in(self.optimizer) is not None
        for number, hook in enumerate(self.hooks):
            for p, name, x in (found for group in hook.groups for found in group.stored_buffers()):
                own = state.get(p) or {}  # ZeRO leaves None for the shares of other ranks.
                if own or is_sgd or (stepped and p.grad is not None):
                    own[key_of(number, name)] = x
                    state[p] = own


def _loaded_early(optimizer: Optimizer) -> Any:
    """What hooks stored in a checkpoint that the optimizer loaded while it had none."""
    groups = optimizer.param_groups
    if not isinstance(groups[0].get(TEXT), str):
        return None
    keyed = [{**entries, "params": list(map(id, entries["params"]))} for entries in groups]
    state = {id(p): dict(entries) for p, entries in optimizer.state.items()}
    return split({"state": state, "param_groups": keyed})[1]


def _slots(hook: HookState) -> list[Slot]:
    return [slot for slots in hook.slots for slot in slots]


def _layout_of(hook: HookState) -> tuple[Any, ...]:
    return _slots(hook), [(shapes_of(e["params"]), method_options(e)) for e in hook.entries]


def _layout(saved: dict[str, Any]) -> tuple[Any, ...]:
    groups = [(e["shapes"], method_options(e)) for e in saved["param_groups"]]
    return list(map(tuple, saved["slots"])), groups


def _agrees(hook: HookState, saved: dict[str, Any]) -> bool:
    return all(
        (encode(entries["prox"]), entries["latent"]) == (packed["prox"], packed["latent"])
        for entries, packed in zip(hook.entries, saved["param_groups"], strict=True)
    )


def _check_new_prox(prox: Any, others: list[Any], sources: list[int]) -> None:
    is_free = prox is None or as_penalty(prox)._is_constraint
    if len(sources) > 1 and (not is_free or any(other != prox for other in others)):
        raise ValueError(
            f"parameter groups {sources} share one global prox; give them all the same new "
            "constraint, or remove() the hook and call attach_prox again"
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
