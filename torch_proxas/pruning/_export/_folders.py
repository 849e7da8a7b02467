"""Save a model of Transformers, diffusers or timm in a folder that is enough to rebuild it."""

import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..._core._files import new_folder
from .._model._access import whole_model
from .._model._resize import original_shapes, shapes_in
from ._configs import UNDESCRIBED
from ._files import load_pruned, write_pruned
from ._libraries import class_in, described, has_config, is_timm, write_description

PRUNED_FILE = "model.pruned"
# These differ between two models of timm that compute the same in eval mode.
_IDLE_LAYERS = ("Identity", "Drop")


def save_pretrained(model: nn.Module, folder: str | os.PathLike[str], **arguments: Any) -> None:
    """Write a pruned or shrunk model of Transformers, diffusers or timm to a new folder.

    If a config describes the model, it is the library's ordinary folder. Otherwise it holds the
    config from before shrinking, and a pruned file. `load_pretrained` opens both kinds.

    Args:
        model: It is not changed.
        folder: A new or empty one. It appears only once it is whole.
        arguments: What else the model was built with: the keywords of `timm.create_model`, or
            those that your own class takes besides its config.

    Examples:
        >>> import tempfile, transformers
        >>> config = transformers.GPT2Config(n_embd=8, n_head=4, n_layer=1, vocab_size=16)
        >>> model, tokens = transformers.GPT2Model(config), torch.randint(16, (8, 12))
        >>> report = px.prune(model, [tokens], px.Heads(0.5))
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        ...     px.save_pretrained(px.shrink(model, tokens), folder)
        ...     px.load_pretrained(folder).h[0].attn.num_heads
        2
    """
    with new_folder(Path(folder)) as draft:
        write_model(whole_model(model, "save_pretrained"), draft, arguments)


def write_model(model: Any, folder: Path, arguments: dict[str, Any]) -> None:
    is_named = is_timm(model) and "architecture" in getattr(model, "pretrained_cfg", ())
    if not has_config(model) and not is_named:
        raise TypeError(
            f"{type(model).__name__} is no whole model of Transformers, diffusers or "
            "timm.create_model. Merge any adapters first, or use save_pruned and load_pruned"
        )
    if not has_config(model):
        arguments = {key: x for key, x in arguments.items() if key != "pretrained"}
        _check_plain(arguments)
    write_description(model, folder, arguments)
    kind = type(model) if has_config(model) else None
    try:
        with torch.device("meta"), torch.random.fork_rng([]):
            is_whole = _fits_whole(model, described(folder, kind, arguments))
        is_ordinary = is_whole and has_config(model) and not vars(model).get(UNDESCRIBED)
        if not is_ordinary:
            with torch.random.fork_rng([]):
                _write_pruned_file(model, described(folder, kind, arguments), folder)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the folder would not rebuild this {type(model).__name__}: {error}. Pass the keywords "
            "that it was built with, correct its config, or use save_pruned and load_pruned"
        ) from None
    if is_ordinary:
        model.save_pretrained(folder)


def _fits_whole(model: nn.Module, fresh: nn.Module) -> bool:
    """Whether all parameters have the same shapes. Only those that shrank may differ; a head that
    the user has replaced, which no config notices, raises an error."""
    shapes, originals, built = shapes_in(model), original_shapes(model), shapes_in(fresh)
    names = (
        name for own in (model, fresh) for name, _ in own.named_parameters(remove_duplicate=False)
    )
    misfits = [name for name in names if shapes.get(name) != built.get(name)]
    if name := next((name for name in misfits if shapes.get(name) == originals.get(name)), None):
        own, other = (list(table.get(name, ())) or "absent" for table in (shapes, built))
        raise ValueError(f"{name} is {own} here, and would be {other}")
    return not misfits


def _write_pruned_file(model: Any, fresh: nn.Module, folder: Path) -> None:
    """It reads the file back, since timm's config does not say all that a model was built with."""
    # An earlier shrinking may have changed the config.
    write_pruned(model, folder / PRUNED_FILE, shapes_in(fresh))
    layers = dict(load_pruned(fresh, folder / PRUNED_FILE).named_modules())
    for name, layer in model.named_modules() if not has_config(model) else ():
        if type(layer).__name__.startswith(_IDLE_LAYERS):
            continue
        if (own := _settings(layer)) != (other := _settings(layers.get(name))):
            key = next(key for key in own | other if own.get(key) != other.get(key))
            raise ValueError(
                f"{name or 'the model'} has {key}={own.get(key)!r}, not {other.get(key)!r}"
            )


def _settings(layer: nn.Module | None) -> dict[str, Any]:
    def is_plain(x: Any) -> bool:
        return all(map(is_plain, x)) if isinstance(x, tuple) else isinstance(x, int | float | str)

    words = ("drop", "training", "checkpointing", "fused", "inplace")
    own = getattr(layer, "__dict__", {}).items()
    plain = {k: x for k, x in own if is_plain(x) and k[0] != "_" and not any(w in k for w in words)}
    return {"class": type(layer).__name__, **plain}


def _check_plain(arguments: dict[str, Any]) -> None:
    for key, value in arguments.items():
        try:
            json.dumps(value)
        except (TypeError, ValueError):
            raise TypeError(
                f"{key} is more than JSON can hold; give it as a name or a number"
            ) from None


def load_pretrained(
    folder: str | os.PathLike[str], kind: type[nn.Module] | None = None, **arguments: Any
) -> nn.Module:
    """Rebuild a model, in eval mode, from a folder of `save_pretrained` or `torch-proxas prune`.

    No code in the folder runs, and nothing is downloaded.

    Args:
        folder: It may also be an ordinary folder of Transformers or diffusers.
        kind: Your own subclass of a library's model, if it is one.
        arguments: What that class takes besides its config.

    Examples:
        >>> import tempfile, timm
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     px.save_pretrained(timm.create_model("test_resnet", num_classes=3), folder)
        ...     px.load_pretrained(folder).num_classes
        3
    """
    folder = Path(folder)
    found = kind or class_in(folder)
    if (folder / PRUNED_FILE).is_file():
        with torch.random.fork_rng([]):
            return load_pruned(described(folder, found, arguments), folder / PRUNED_FILE).eval()
    if not hasattr(found, "from_pretrained"):
        raise FileNotFoundError(
            f"{folder} has no {PRUNED_FILE}; give a folder from save_pretrained"
        )
    try:
        return found.from_pretrained(folder, local_files_only=True, **arguments).eval()
    except (RuntimeError, ValueError) as error:
        error.add_note("If the model was shrunk, save it with torch_proxas.save_pretrained.")
        raise
