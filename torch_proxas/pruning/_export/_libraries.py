"""How Transformers, diffusers and timm each describe a model, and build one from a description."""

import copy
import importlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from .._model import _sizes

# New values for some places in a config.
Changes = dict[_sizes.Path, Any]


def has_config(model: Any) -> bool:
    """Whether it is a whole model of Transformers or diffusers, and not a wrapper around one."""
    kind = type(model)
    return hasattr(kind, "register_to_config") or (
        hasattr(kind, "base_model_prefix") and hasattr(model, "config")
    )


def is_timm(model: nn.Module) -> bool:
    return hasattr(type(model), "forward_features") and hasattr(type(model), "get_classifier")


def settings_in(config: Any, path: _sizes.Path = ()) -> Iterator[tuple[_sizes.Path, Any]]:
    """Each number or None in a config, also in its lists and in the configs of its parts."""
    if config is None or type(config) in (int, float):
        yield path, config
    elif isinstance(config, list | tuple):
        for position, value in enumerate(config):
            yield from settings_in(value, (*path, position))
    elif not path or hasattr(config, "model_type"):
        for key, value in (config if isinstance(config, Mapping) else vars(config)).items():
            yield from () if key.startswith("_") else settings_in(value, (*path, key))


def rebuilt(model: Any, changes: Changes, *, as_saved: bool) -> nn.Module:
    """A new model of the same class. With `as_saved`, it knows only what config.json would hold."""
    is_diffusers = hasattr(model, "register_to_config")
    config: Any = copy.deepcopy(dict(model.config) if is_diffusers else model.config)
    for path, value in changes.items():
        config = _sizes.replaced(config, path, value)
    if is_diffusers:
        config.pop("_use_default_values", None)
        return type(model).from_config(config)
    return type(model)(type(config).from_dict(config.to_dict()) if as_saved else config)


def write_description(model: Any, folder: Path, arguments: dict[str, Any]) -> None:
    """The config.json from which `described` builds the model at the size that it states."""
    if hasattr(model, "register_to_config"):
        model.save_config(folder)
    elif has_config(model):
        config = copy.deepcopy(model.config)
        config.architectures = [type(model).__name__]
        config.save_pretrained(folder)
        if getattr(model, "generation_config", None) is not None and model.can_generate():
            model.generation_config.save_pretrained(folder)
    else:
        settings = {"num_classes": model.num_classes, **arguments}
        name, notes = model.pretrained_cfg["architecture"], model.pretrained_cfg
        content = {"architecture": name, "model_args": settings, "pretrained_cfg": notes}
        (folder / "config.json").write_text(json.dumps(content, indent=2), encoding="utf-8")


def class_in(folder: Path) -> Any:
    """The library's class that a config.json names, or None for a model of timm."""
    content = _description(folder)
    if "architecture" in content and "model_type" not in content:
        return None
    library = "diffusers" if "_class_name" in content else "transformers"
    name = content.get("_class_name") or next(iter(content.get("architectures") or ()), None)
    kind = getattr(importlib.import_module(library), str(name), None)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise ValueError(
            f"{folder} holds a {name or 'model of no stated class'}, which {library} lacks; no "
            "code in a folder is run, so pass the class as the second argument"
        )
    return kind


def described(folder: Path, kind: Any, arguments: dict[str, Any]) -> nn.Module:
    """A model with new weights, from the folder's config.json alone."""
    content = _description(folder)
    if kind is None:
        timm = importlib.import_module("timm")
        name, settings = content["architecture"], {**content.get("model_args", {}), **arguments}
        # Each of these would make timm fetch or open another file.
        others = {"pretrained", "checkpoint_path", "pretrained_cfg_overlay", "pretrained_cfg"}
        if name not in timm.list_models() or others & settings.keys():
            raise ValueError(f"{folder} describes no plain model of this version of timm")
        model = timm.create_model(name, **settings)
        notes = content.get("pretrained_cfg", {}).items()
        model.pretrained_cfg.update({k: tuple(v) if isinstance(v, list) else v for k, v in notes})
        return model
    if hasattr(kind, "register_to_config"):
        return kind.from_config(content, **arguments)
    reader = kind.config_class or importlib.import_module("transformers").AutoConfig
    model = kind(reader.from_pretrained(folder, trust_remote_code=False), **arguments)
    if (folder / "generation_config.json").is_file() and model.can_generate():
        model.generation_config = type(model.generation_config).from_pretrained(folder)
    return model


def _description(folder: Path) -> dict[str, Any]:
    if not (path := folder / "config.json").is_file():
        raise FileNotFoundError(f"{folder} has no config.json; give a folder from save_pretrained")
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is no valid JSON ({error}); save the model again") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} describes no model; save the model again")
    return content
