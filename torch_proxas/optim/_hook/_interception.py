"""Get a call before and after an optimizer's methods, also in its copies.

torch's hooks serve where they run, since they hold when someone swaps `optimizer.step`. Wrappers
and optimizers that bypass them get methods of their own on the instance.
"""

import contextlib
import functools
import types
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Protocol

from torch.optim import Optimizer

from ..._core._wrappers import is_schedule_free
from ._step import HookStep

_ATTRIBUTE = "_prox_interception"
_METHODS = ("step", "state_dict", "load_state_dict", "__getstate__")

Commit = Callable[[], None]


class Listener(Protocol):
    """Calls nest: a wrapper or subclass steps, saves and loads by calling the next one in."""

    step: HookStep

    def add_to_checkpoint(self, optimizer: Any, state_dict: Any) -> None: ...
    def take_from_checkpoint(self, state_dict: Any) -> tuple[Any, Commit]: ...


def listener_of(optimizer: Any) -> Any:
    found = vars(optimizer).get(_ATTRIBUTE)
    return None if found is None else found.listener


def intercept(optimizer: Any, listener: Listener, *, innermost: bool) -> None:
    if _ATTRIBUTE not in vars(optimizer):
        hooked = innermost and "_optimizer_state_dict_post_hooks" in vars(optimizer)
        switches = innermost and is_schedule_free(optimizer)
        _Interception().__setstate__((optimizer, listener, innermost, hooked, switches))


class _Interception:
    def __getstate__(self) -> tuple[Any, ...]:
        return self._settings

    def __setstate__(self, settings: tuple[Any, ...]) -> None:
        # While a copy is made, the optimizer and the listener may both still be blank.
        self._settings = settings
        self._optimizer, self.listener, self._innermost, self._hooked, switches = settings
        self._commit: Commit | None = None
        attributes = vars(self._optimizer)
        attributes[_ATTRIBUTE] = self
        for name in _METHODS:
            self._wrap(name, getattr(self, "_on_" + name.strip("_")))
        if self._hooked:
            for event in ("step", "state_dict", "load_state_dict"):
                for side in ("pre", "post"):
                    attributes.setdefault(f"_optimizer_{event}_{side}_hooks", OrderedDict())
            self._optimizer.register_step_pre_hook(self._before_update)
            self._optimizer.register_step_post_hook(self._after_update)
            self._optimizer.register_state_dict_post_hook(self.listener.add_to_checkpoint, True)
            self._optimizer.register_load_state_dict_pre_hook(self._before_load)
            self._optimizer.register_load_state_dict_post_hook(self._after_load, True)
        if switches:
            self._optimizer.__class__ = _with_switches(self._optimizer.__class__)

    def _wrap(self, name: str, around: Callable[..., Any]) -> None:
        kind, patched = type(self._optimizer), vars(self._optimizer).get(name)
        if not hasattr(kind, name):
            return

        @functools.wraps(getattr(kind, name))
        def method(optimizer: Any, *args: Any, **kwargs: Any) -> Any:
            # torch.compile would look a bound method up again by name, and find this one.
            inner = patched or functools.partial(getattr(kind, name), optimizer)
            return around(inner, *args, **kwargs)

        # A scheduler looks for its mark here, and can only wrap a bound method.
        vars(method).update(getattr(patched, "__dict__", {}), __wrapped__=getattr(kind, name))
        vars(self._optimizer)[name] = types.MethodType(method, self._optimizer)

    def _on_step(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        try:
            if self._hooked:
                return step(*args, **kwargs)
            if self._innermost:
                call = (self._optimizer, *args), kwargs
                call = self._before_update(self._optimizer, *call) or call
                result = step(*call[0][1:], **call[1])
                self._after_update(self._optimizer, *call)
                return result
            self.listener.step.enter()
            result = step(*args, **kwargs)
            self.listener.step.leave()
            return result
        except BaseException:
            self.listener.step.abandon()
            raise

    def _before_update(self, optimizer: Any, args: Any, kwargs: Any) -> Any:
        return self.listener.step.before_update(args, kwargs)

    def _after_update(self, *_: Any) -> None:
        self.listener.step.after_update()

    def _overrides(self, name: str) -> bool:
        own = getattr(type(self._optimizer), name) is not getattr(Optimizer, name)
        return own or not self._hooked

    def _on_state_dict(self, state_dict: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        result = state_dict(*args, **kwargs)
        if self._overrides("state_dict"):
            self.listener.add_to_checkpoint(self._optimizer, result)
        return result

    def _on_load_state_dict(
        self, load: Callable[..., Any], state_dict: Any, *args: Any, **kwargs: Any
    ) -> Any:
        if not self._overrides("load_state_dict"):
            return load(state_dict, *args, **kwargs)
        rest, commit = self.listener.take_from_checkpoint(state_dict)
        result = load(rest, *args, **kwargs)
        commit()
        return result

    def _before_load(self, optimizer: Any, state_dict: Any) -> Any:
        rest, self._commit = self.listener.take_from_checkpoint(state_dict)
        return rest

    def _after_load(self, optimizer: Any) -> None:
        commit, self._commit = self._commit, None
        if commit is not None:
            commit()

    def _on_getstate(self, getstate: Callable[[], Any]) -> dict[str, Any]:
        state = {name: value for name, value in getstate().items() if name not in _METHODS}
        return {**state, _ATTRIBUTE: self}


@functools.cache
def _with_switches(kind: Any) -> type:
    """A subclass, because Lightning's wrapper calls the methods of the optimizer's class."""

    def switch(self: Any, name: str) -> Any:
        moves = self.param_groups[0]["train_mode"] != (name == "train")
        step = getattr(self, _ATTRIBUTE).listener.step
        with step.moving_weights() if moves else contextlib.nullcontext():
            return getattr(kind, name)(self)

    def train(self: Any) -> Any:
        return switch(self, "train")

    def evaluate(self: Any) -> Any:
        return switch(self, "eval")

    def reduce(self: Any, protocol: int) -> tuple[Any, ...]:
        return object.__new__, (kind,), self.__getstate__()

    return type(kind.__name__, (kind,), {"train": train, "eval": evaluate, "__reduce_ex__": reduce})
