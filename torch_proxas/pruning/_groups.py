"""Tell weights from biases and norm layers."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from .._marks import FORMER_PLACE, INPUT_DIM, mark
from .._refusals import refuse_flat_shards
from ..prox._base import Penalty, Prox, as_penalty
from ._survey import Entry, survey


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
    if not isinstance(model, nn.Module):
        raise TypeError(f"param_groups needs the model itself, got {type(model).__name__}")
    refuse_flat_shards(model.parameters(), "param_groups")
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
    _mark_former_places(entries, chosen, excluded)
    rest = [entry.param for entry in entries if id(entry.param) not in chosen]
    groups: list[dict[str, Any]] = [
        {"params": [entry.param for entry in weights], "prox": prox},
        {"params": rest, "prox": None},
    ]
    return groups if rest else groups[:1]


def misfit(penalty: Penalty, entry: Entry) -> str | None:
    """Why the penalty cannot act on a weight, if it cannot."""
    p, matrix = entry.param, entry.matrix
    if not p.requires_grad or is_lazy(p):
        return None
    blank = torch.empty(p.shape, device="meta")
    x = penalty._oriented(blank, None if matrix is None else matrix.input_dim)
    if matrix is not None and x is not blank:
        x = x[:, : x.shape[1] // matrix.input_groups]
    try:
        penalty._check(x, f"parameter {entry.name!r}")
    except ValueError as error:
        return str(error)
    return None


def mark_inputs(weights: list[Entry]) -> None:
    for entry in weights:
        dim = 1 if entry.matrix is None else entry.matrix.input_dim
        mark(entry.param, INPUT_DIM, None if dim == 1 else dim)


def _mark_former_places(entries: list[Entry], chosen: set[int], excluded: set[int]) -> None:
    """Format 1 went by shape and name alone. Its checkpoints list the parameters that way."""
    former = {
        id(e.param)
        for e in entries
        if not is_lazy(e.param)
        and e.param.ndim >= 2
        and "bias" not in e.name.rpartition(".")[2]
        and not isinstance(e.layer, nn.LayerNorm | nn.RMSNorm)
    } - excluded
    for rank, entry in enumerate(entries):
        place = int(id(entry.param) not in former), rank
        mark(entry.param, FORMER_PLACE, None if former == chosen else place)
