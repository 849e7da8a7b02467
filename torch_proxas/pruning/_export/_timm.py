"""The widths that a timm model states for its users, and does not use in its own forward pass."""

import contextlib
from typing import Any

from torch import Tensor, nn

from .._model._access import Example, borrowed
from .._model._sizes import Path, is_size, set_size_, value_at
from ._libraries import is_timm

# For a layer's name and a path in it: the shape of the tensor whose width the number there states.
Stated = dict[tuple[str, Path], tuple[int, ...]]


def stated_shapes(model: nn.Module, example: Example) -> Stated:
    """Call it on a model that is `examined`, before and after the cut."""
    found: Stated = {}
    owners = [
        (name, m) for name, m in model.named_modules() if is_timm(m) or hasattr(m, "feature_info")
    ]
    with borrowed(model), contextlib.ExitStack() as hooks:
        for name, owner in owners:
            _watch_(name, owner, found, hooks)
        if owners:
            example.run(model)
    return found


def restate_(model: nn.Module, before: Stated, after: Stated) -> None:
    for (name, path), shape in before.items():
        layer = model.get_submodule(name)
        pairs = zip(shape, after.get((name, path), ()), strict=False)
        for old, new in pairs if is_size(layer, path) else ():
            if new != old == value_at(layer, path):
                set_size_(layer, path, new)


def _watch_(name: str, owner: Any, found: Stated, hooks: contextlib.ExitStack) -> None:
    layers = dict(owner.named_modules())

    def note(x: Any, *places: tuple[str, Path]) -> None:
        for part, path in places if isinstance(x, Tensor) else ():
            if part in layers:
                found[f"{name}.{part}".strip("."), path] = tuple(x.shape[1:])

    def watch_outputs(layer: nn.Module, path: Path) -> None:
        hooks.enter_context(layer.register_forward_hook(lambda *call: note(call[2], ("", path))))

    stages = vars(owner).get("feature_info", ())
    start = ("feature_info", "info") if hasattr(stages, "info") else ("feature_info",)
    for number, stage in enumerate(getattr(stages, "info", stages)):
        module = stage.get("module", "")
        if (layer := layers.get(module, layers.get(module.replace(".", "_")))) is not None:
            watch_outputs(layer, (*start, number, "num_chs"))
    if not is_timm(owner):
        return
    features = owner.forward_features

    def forward_features(*args: Any, **kwargs: Any) -> Any:
        result = features(*args, **kwargs)
        note(result, ("", ("num_features",)), ("head", ("in_features",)))
        return result

    def before_classifier(_: nn.Module, args: Any) -> None:
        note(
            args[0],
            ("", ("head_hidden_size",)),
            ("head", ("num_features",)),
            ("head", ("hidden_size",)),
        )

    vars(owner)["forward_features"] = forward_features
    if isinstance(classifier := owner.get_classifier(), nn.Module):
        hooks.enter_context(classifier.register_forward_pre_hook(before_classifier))
