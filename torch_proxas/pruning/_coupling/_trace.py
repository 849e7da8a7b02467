"""Run a model once, and follow each dimension of its parameters through every operation."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from .._model._access import Example, memory_of, named_tensors, tensors_in
from .._model._resize import WIDTH, is_bare_norm
from .._model._survey import Entry
from ._ledger import Axes, Axis, Ledger, Operand, holding, varying
from ._moves import Call, operands, split
from ._products import Products
from ._rules import Rule, name_of, rule_for

OUTPUTS = "they are the model's outputs"


class Trace(TorchDispatchMode):
    def __init__(self, model: nn.Module, matrices: dict[str, Entry], ledger: Ledger) -> None:
        super().__init__()
        self.ledger, self.products = ledger, Products(matrices)
        self._model, self._layers = model, [""]
        # For each layer, the axes that its own code has handled, by their first id.
        self.handled: dict[str, dict[int, Axis]] = defaultdict(dict)
        # Whether any two activations were multiplied in batches, as in attention.
        self.may_attend = False
        # For each tensor: its axes, whether it is learned, and the writes that its memory had had.
        self._labels: Any = WeakIdKeyDictionary()
        self._writes: Counter[int] = Counter()
        # The axes of each parameter and buffer, and the names of those that have been used.
        self.axes: dict[str, Axes] = {}
        self.used: set[str] = set()
        self._names: dict[int, str] = {}
        for name, x in named_tensors(model).items():
            if x.is_floating_point() and x.layout == torch.strided:
                self.axes[name] = self._fresh_axes(x)
                self._label(x, self.axes[name], is_learned=True)
                self._names[id(x)] = name
                if name in matrices:
                    self.products.register(matrices[name], self.axes[name])

    def run(self, example: Example) -> list[Tensor]:
        with self._following_layers(), self:
            result, evidence = example.observe(self._model)
        for x in self._outputs(result):
            self.ledger.block(self._operand(x).axes, OUTPUTS)
        self.products.settled |= self.products.constants.keys()
        return evidence

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.ops.aten.linear.default:
            with self:
                return _linear_in_parts(*args, **(kwargs or {}))
        names = (argument.name for argument in func._schema.arguments)
        given = {**dict(zip(names, args, strict=False)), **(kwargs or {})}
        call = {name: self._operand(value) for name, value in given.items()}
        result = func(*args, **(kwargs or {}))
        outputs = list(result) if isinstance(result, tuple | list) else [result]
        xs = operands(call)
        self.used.update(self._names[id(x.tensor)] for x in xs if id(x.tensor) in self._names)
        if func._schema.is_mutable and xs:
            self._writes[memory_of(xs[0].tensor)] += 1
        self.may_attend |= any(word in name_of(func) for word in ("bmm", "attention", "attn"))
        is_shape_only = name_of(func).startswith("new_")
        if is_shape_only or all(axis is None for x in xs for axis in x.axes):
            if isinstance(result, Tensor):
                self._labels.pop(result, None)  # It may have been reshaped in place.
            return result
        self.ledger.place = f"{name_of(func).strip('_')} in {self._layers[-1] or 'the model'}"
        self.handled[self._layers[-1]].update(
            (int(axis["id"][0]), axis) for x in xs for axis in x.axes if axis is not None
        )
        rule = rule_for(func, self.products)
        found = self._axes_after(rule, func, call, outputs if rule is split else outputs[0])
        for i, out in enumerate(outputs):
            if isinstance(out, Tensor) and (rule is split or out.shape == outputs[0].shape):
                axes = found[i] if rule is split else found
                axes = axes if i == 0 or func.is_view else tuple(map(varying, axes))
                self._label(out, axes, is_learned=all(x.is_learned for x in xs))
        return result

    def _outputs(self, result: Any) -> list[Tensor]:
        return tensors_in(result)

    def _axes_after(self, rule: Rule, operation: Any, call: Call, out: Any) -> Any:
        return rule(self.ledger, call, out)

    def _label(self, x: Tensor, axes: Axes, *, is_learned: bool) -> None:
        self._labels[x] = axes, is_learned, self._writes[memory_of(x)]

    def _fresh_axes(self, x: Tensor) -> Axes:
        axes = [self.ledger.fresh(size) if size > 1 else None for size in x.shape]
        for dim, axis in enumerate(axes):
            if axis is not None and len(axis) == x.numel():
                axes[dim] = holding(axis, axis["id"] >= 0, x, dim)
        return tuple(axes)

    def _operand(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if value not in self._labels:
                return Operand(value, tuple(value.shape), (None,) * value.ndim)
            axes, is_learned, writes = self._labels[value]
            if writes != self._writes[memory_of(value)]:  # Through another view of it.
                axes, is_learned = tuple(map(varying, axes)), False
            return Operand(value, tuple(value.shape), axes, is_learned)
        return list(map(self._operand, value)) if isinstance(value, list | tuple) else value

    @contextlib.contextmanager
    def _following_layers(self) -> Iterator[None]:
        names = {layer: name for name, layer in self._model.named_modules()}

        def enter(layer: Any, args: Any) -> None:
            self._layers.append(names[layer])
            if is_bare_norm(layer) and args:
                self._count_channels(f"{names[layer]}.{WIDTH}", layer, self._operand(args[0]))

        def leave(*_: Any) -> None:
            self._layers.pop()

        with contextlib.ExitStack() as hooks:
            for layer in (m for m in names if not isinstance(m, torch.jit.ScriptModule)):
                hooks.enter_context(layer.register_forward_pre_hook(enter))
                hooks.enter_context(layer.register_forward_hook(leave))
            yield

    def _count_channels(self, name: str, layer: Any, x: Operand) -> None:
        """A norm layer without tensors still has to learn its new width."""
        is_unbatched = len(x.shape) == getattr(layer, "_get_no_batch_dim", lambda: None)()
        if (axis := x.axes[0 if is_unbatched else 1]) is not None:
            self.ledger.join([axis, *self.axes.setdefault(name, (self.ledger.fresh(len(axis)),))])


def _linear_in_parts(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Most devices split `linear` up like this. Apple's have a kernel for the whole."""
    rows = x.clone(memory_format=torch.contiguous_format).view(-1, x.shape[-1])
    result = rows.mm(weight.t()) if bias is None else torch.addmm(bias, rows, weight.t())
    return result.view(*x.shape[:-1], weight.shape[0])
