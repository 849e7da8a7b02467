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
    states = [_state(generator) for generator in generators]
    try:
        yield lambda: pickle.dumps([_state(generator) for generator in generators])
    finally:
        for generator, state in zip(generators, states, strict=True):
            _restore(generator, state)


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


def _state(generator: Any) -> Any:
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy()
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state(False)


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, torch.Generator):
        generator.set_state(torch.from_numpy(state))
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif hasattr(generator, "setstate"):
        generator.setstate(state)
    else:
        generator.set_state(state)
