"""Give each layer a sparse kernel, if that is faster."""

import contextlib
import statistics
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.utils import prune
from torch.utils._pytree import tree_leaves

from .._model._access import Example, folded, unchanged, whole_model
from .._model._copies import checked_copy
from .._model._trials import examined, gives, passing
from ._sparse_layers import sparse_form, sparse_stacks

# A kernel must take at most this share of the dense time, since timing is noisy.
_LAYER_SHARE = 0.85
_LEAST_ROUNDS, _MOST_ROUNDS, _SECONDS = 3, 25, 0.05


def to_sparse(model: nn.Module, example_inputs: Any) -> nn.Module:
    """A copy for inference, in which each layer that runs faster on a sparse kernel uses one.

    It times each linear and convolutional layer that is at least half zeros, on this device and
    with the present number of threads, and then the whole model. Use inputs of the size that you
    will serve. The copy is in eval mode and cannot be trained; a warning says if nothing gained.

    Args:
        model: It is not changed.
        example_inputs: A tensor, a tuple of arguments or a mapping of keywords.

    Examples:
        >>> model, x = torch.nn.Linear(1024, 1024), torch.randn(1, 1024)
        >>> model.weight.data = px.Sparsity(0.99).prox(model.weight, step=0)
        >>> torch.allclose(px.to_sparse(model, x)(x), model(x), atol=1e-6)
        True
    """
    inner = whole_model(model, "to_sparse")
    example = Example(inner, example_inputs)
    # The holder lets a model that is a single layer be replaced like any other.
    holder = _Holder(checked_copy(inner, example).requires_grad_(False))
    _bake_masks_(holder)
    with torch.no_grad():
        forms = {layer: form for layer in holder.modules() if (form := sparse_form(layer))}
        calls = _inputs_of(list(forms), holder, example)
        faster = [layer for layer, xs in calls.items() if _gains(layer, forms[layer], xs)]
        with examined(holder, example):
            expected = example.observe(holder)[1]

        def works(layers: list[nn.Module]) -> bool:
            with _with(holder, layers, forms), examined(holder, example):
                return gives(holder, example, expected)

        chosen = passing(faster, works)
        if chosen and _model_gains(holder, chosen, forms, example):
            _replace_(holder, chosen, forms)
            _finish_(holder.model)
        else:
            warnings.warn(
                "no layer ran faster on a sparse kernel, so the copy is dense. Such kernels need "
                "large layers with about 90% zeros; below that, prune with Channels and shrink",
                stacklevel=2,
            )
    return holder.model


def _bake_masks_(model: nn.Module) -> None:
    """Those of `torch.nn.utils.prune`, which would multiply the dense weight at every call."""
    for layer in model.modules():
        for hook in list(layer._forward_pre_hooks.values()):
            if isinstance(hook, prune.BasePruningMethod):
                prune.remove(layer, hook._tensor_name)


def _finish_(model: nn.Module) -> None:
    for layer in model.modules():
        if hasattr(type(layer), "save_pretrained"):
            vars(layer)["save_pretrained"] = refuse_to_save
    if left := [name for name, layer in model.named_modules() if sparse_stacks(layer)]:
        warnings.warn(
            f"the experts of {', '.join(folded(left))} stay dense: they are of an unknown kind, or "
            "did not run faster on a sparse kernel",
            stacklevel=3,
        )


def refuse_to_save(*_: Any, **__: Any) -> None:
    raise ValueError(
        "this model is from to_sparse, and from_pretrained would give its sparse layers fresh "
        "weights; save the one that you gave to_sparse, and convert it after loading"
    )


class _Holder(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)


def _inputs_of(layers: list[nn.Module], model: nn.Module, example: Example) -> dict[nn.Module, Any]:
    """A few of the inputs that each layer gets. One that is never called is left out."""
    calls: dict[nn.Module, list[Any]] = defaultdict(list)

    def record(layer: nn.Module, args: Any, kwargs: Any) -> None:
        if len(calls[layer]) < 4 and not tree_leaves((args, kwargs))[0].is_nested:
            calls[layer].append((*args, *kwargs.values()))

    with unchanged(model), contextlib.ExitStack() as hooks:
        _leave_fast_paths_(model)
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(record, with_kwargs=True))
        example.run(model)
    return calls


def _gains(dense: nn.Module, sparse: nn.Module, inputs: list[Any]) -> bool:
    def seconds(layer: nn.Module) -> float:
        return _seconds(lambda: [layer(*args) for args in inputs], sparse)

    try:
        return _time_ratio(lambda: seconds(sparse), lambda: seconds(dense)) < _LAYER_SHARE
    except (RuntimeError, TypeError):  # There is no such kernel, or the call is of another kind.
        return False


def _model_gains(
    model: nn.Module, chosen: list[nn.Module], forms: dict[nn.Module, nn.Module], example: Example
) -> bool:
    """Layers also lose by what lies between them, such as a fused path or a memory format."""

    def seconds(layers: list[nn.Module]) -> float:
        with _with(model, layers, forms):
            return _seconds(lambda: example.run(model), forms[chosen[0]])

    return _time_ratio(lambda: seconds(chosen), lambda: seconds([])) < 1


def _time_ratio(first: Callable[[], float], second: Callable[[], float]) -> float:
    """They take turns, so that other work on the machine slows both."""
    first(), second()
    pairs: list[tuple[float, float]] = []
    while len(pairs) < _LEAST_ROUNDS or (
        len(pairs) < _MOST_ROUNDS and sum(map(sum, pairs)) < _SECONDS
    ):
        pairs.append((first(), second()))
    return statistics.median(a / b for a, b in pairs)


def _seconds(call: Callable[[], object], sparse: nn.Module) -> float:
    wait = torch.get_device_module(next(sparse.buffers()).device).synchronize
    wait()
    start = time.perf_counter()
    call()
    wait()
    return time.perf_counter() - start


@contextlib.contextmanager
def _with(
    model: nn.Module, layers: list[nn.Module], forms: dict[nn.Module, nn.Module]
) -> Iterator[None]:
    with unchanged(model):
        _replace_(model, layers, forms)
        yield


def _replace_(model: nn.Module, layers: list[nn.Module], forms: dict[nn.Module, nn.Module]) -> None:
    chosen = set(layers)
    for parent in list(model.modules()):
        if isinstance(parent, nn.TransformerEncoder | nn.TransformerEncoderLayer) and (
            chosen & set(parent.modules())
        ):
            _leave_fast_paths_(parent)
        for name, child in parent._modules.items():
            if child in chosen:
                parent._modules[name] = forms[child]


def _leave_fast_paths_(model: nn.Module) -> None:
    """torch's fused encoder layer reads its linear layers' weights, and does not call them."""
    for layer in model.modules():
        if isinstance(layer, nn.TransformerEncoder):
            layer.use_nested_tensor = False
        elif isinstance(layer, nn.TransformerEncoderLayer):
            layer.activation_relu_or_gelu = 0
