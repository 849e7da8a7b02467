"""Run a user's code without using up their random numbers."""

import contextlib
import functools
import inspect
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

_KINDS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)


@contextlib.contextmanager
def forked(function: Any = None) -> Iterator[Callable[[], bytes]]:
    """Restore the global generators on exit, and those that `function` names outside itself.

    Yields a function whose result is equal whenever their states are.
    """
    generators = [torch.default_generator, *torch.cuda.default_generators, np.random, random]
    generators += _named_by(function)
    getters, setters = zip(*map(_accessors, generators), strict=True)
    states = [get() for get in getters]
    try:
        yield lambda: pickle.dumps([get() for get in getters])
    finally:
        for restore, state in zip(setters, states, strict=True):
            restore(state)


def _named_by(function: Any) -> list[Any]:
    """A deep copy of a function still shares its closure, its globals and its defaults."""
    while isinstance(function, functools.partial):
        function = function.func
    if not inspect.isfunction(function):
        return []
    names = inspect.getclosurevars(function)
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    values = [*names.nonlocals.values(), *names.globals.values(), *defaults]
    return [value for value in values if isinstance(value, _KINDS)]


def _accessors(rng: Any) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    """The functions that get and set a generator's state."""
    if isinstance(rng, torch.Generator):
        return lambda: rng.get_state().numpy(), lambda state: rng.set_state(torch.from_numpy(state))
    if isinstance(rng, np.random.Generator):
        bits = rng.bit_generator
        return lambda: bits.state, functools.partial(setattr, bits, "state")
    if hasattr(rng, "getstate"):
        return rng.getstate, rng.setstate
    return functools.partial(rng.get_state, legacy=False), rng.set_state
