"""Tell weights from biases and norm layers."""

import warnings
from collections.abc import Iterable
from typing import Any

from torch import nn

from .._compat._regroup import mark_former_places
from ..prox._base import Prox, as_penalty
from ._model._access import given_model
from ._model._survey import mark_inputs, misfit, survey


def param_groups(
    model: nn.Module, prox: Prox, *, exclude: Iterable[str] = ()
) -> list[dict[str, Any]]:
    """Optimizer groups with `prox` on the weights, and none on biases and norm layers.

    Args:
        model: Its weights are the matrices of the layers that `register_layer` describes,
            embeddings included. In any other layer, they are the parameters of two or more
            dimensions. Weights under `weight_norm` are left out, with a warning.
        prox: Checked here against each weight, so that an error can give their names.
        exclude: Names of submodules or parameters to leave dense.

    Examples:
        >>> groups = px.param_groups(torch.nn.Linear(4, 2), px.L0(0.1))
        >>> [(group["params"][0].shape, group["prox"]) for group in groups]
        [(torch.Size([2, 4]), L0(lam=0.1)), (torch.Size([2]), None)]
    """
    given_model(model, "param_groups")
    every_name = list(model.named_parameters(remove_duplicate=False))
    excluded = set()
    for prefix in [exclude] if isinstance(exclude, str) else exclude:
        matches = {id(p) for name, p in every_name if f"{name}.".startswith(f"{prefix}.")}
        if not matches:
            raise ValueError(f"exclude names {prefix!r}, which is not in model.named_parameters()")
        excluded |= matches
    entries = survey(model)
    offered = [e for e in entries if e.is_weight and id(e.param) not in excluded]
    if blocked := [f"{e.weight_name} ({e.obstacle})" for e in offered if e.obstacle]:
        warnings.warn(
            f"left dense: {', '.join(blocked)}. Zeros in a reparametrized weight can vanish or "
            "give NaN; remove the parametrization first, or exclude the layer",
            stacklevel=2,
        )
    weights = [entry for entry in offered if not entry.obstacle]
    if not weights:
        raise ValueError("the model has no weight to prune; pass its parameters and prox directly")
    if problems := {e.name: found for e in weights if (found := misfit(as_penalty(prox), e))}:
        first, *_ = problems.values()
        raise ValueError(f"{first}. For all that do not fit, that is exclude={list(problems)}")
    chosen = {id(entry.param) for entry in weights}
    mark_inputs(weights)
    mark_former_places(entries, chosen, excluded)
    rest = [entry.param for entry in entries if id(entry.param) not in chosen]
    groups: list[dict[str, Any]] = [
        {"params": [entry.param for entry in weights], "prox": prox},
        {"params": rest, "prox": None},
    ]
    return groups if rest else groups[:1]
