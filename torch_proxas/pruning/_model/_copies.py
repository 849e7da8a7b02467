"""Copy a model so that the copy shares nothing with it, and check that it does not."""

import contextlib
import copy
import functools
import types
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ._access import Example, memory_of, named_tensors
from ._trials import agree, evaluated

_FIX = (
    "A hook or a patched method probably reaches the original through a global name; remove it "
    "first, or let it use its module argument"
)


def checked_copy(model: nn.Module, example: Example) -> nn.Module:
    """In eval mode. It gives the model's outputs on inputs that neither has just seen."""
    with torch.inference_mode(False):
        result, inputs = _copied(model).eval(), example.varied()
    with evaluated(model):
        try:
            expected = inputs.observe(model)[1]
        except Exception:  # The model may be particular about its inputs.
            inputs, expected = example, example.observe(model)[1]
    with evaluated(result), _Refusing(model):
        found = inputs.observe(result)[1]
    if not agree(found, expected):
        raise ValueError(f"a copy of this model gives other outputs than the model. {_FIX}")
    return result


def _copied(model: nn.Module) -> nn.Module:
    """deepcopy alone shares functions, and with them the layers that their closures hold."""
    copies: dict[int, Any] = {}
    with _DetachingResults():
        result = copy.deepcopy(model, copies)
    for layer in (m for m in result.modules() if not isinstance(m, torch.jit.ScriptModule)):
        hooks = [x for name, x in vars(layer).items() if "hooks" in name and isinstance(x, dict)]
        for home in (vars(layer), *hooks):
            home.update({key: _rebound(x, copies) for key, x in home.items() if callable(x)})
    return result


def _rebound(value: Any, copies: dict[int, Any]) -> Any:
    """The same value, or one that refers to the copies. What the model does not own is shared."""
    if id(value) in copies:
        return copies[id(value)]
    if isinstance(value, types.MethodType):
        return types.MethodType(_rebound(value.__func__, copies), _rebound(value.__self__, copies))
    if type(value) is functools.partial:
        function, *args = (_rebound(part, copies) for part in (value.func, *value.args))
        keywords = {key: _rebound(x, copies) for key, x in value.keywords.items()}
        vars(bound := functools.partial(function, *args, **keywords)).update(vars(value))
        return bound
    if not isinstance(value, types.FunctionType) or not (value.__closure__ or value.__defaults__):
        return value
    return _rebound_function(value, copies)


def _rebound_function(old: types.FunctionType, copies: dict[int, Any]) -> types.FunctionType:
    # A function may hold itself.
    copies[id(old)] = old
    cells = list(old.__closure__ or ())
    for place, cell in enumerate(cells):
        with contextlib.suppress(ValueError):  # The cell is empty.
            if (content := _rebound(cell.cell_contents, copies)) is not cell.cell_contents:
                cells[place] = types.CellType(content)
    defaults = [_rebound(x, copies) for x in old.__defaults__ or ()]
    before = *(old.__closure__ or ()), *(old.__defaults__ or ())
    if list(map(id, cells + defaults)) != list(map(id, before)):
        new = types.FunctionType(old.__code__, old.__globals__, None, tuple(defaults), tuple(cells))
        new.__kwdefaults__ = old.__kwdefaults__
        copies[id(old)] = functools.update_wrapper(new, old)
    return copies[id(old)]


class _DetachingResults(TorchFunctionMode):
    """deepcopy refuses the results of a forward pass, which layers keep in all kinds of places."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


class _Refusing(TorchDispatchMode):
    """Raises if an operation reads one of this model's parameters or buffers."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        plain = [
            (n, p) for n, p in named_tensors(model).items() if type(p) in (Tensor, nn.Parameter)
        ]
        self._names = {memory_of(p): name for name, p in plain if p.layout == torch.strided}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for x in tree_leaves(args):
            if type(x) in (Tensor, nn.Parameter) and (name := self._names.get(memory_of(x))):
                raise ValueError(f"a copy of this model still reads the original's {name}. {_FIX}")
        return func(*args, **(kwargs or {}))
