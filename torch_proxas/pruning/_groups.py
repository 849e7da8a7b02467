"""Tell weights from biases and norm layers."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from .._refusals import refuse_flat_shards
from ..prox._base import Prox, as_penalty


def named_weights(model: nn.Module) -> dict[str, Tensor]:
    """Parameters of two or more dimensions, but for biases and norm layers; tied ones once."""
    norms = (nn.LayerNorm, nn.RMSNorm)
    in_norms = {id(p) for m in model.modules() if isinstance(m, norms) for p in m.parameters()}
    return {
        name: p
        for name, p in model.named_parameters()
        if p.ndim >= 2 and id(p) not in in_norms and "bias" not in name.rpartition(".")[2]
    }


def param_groups(
    model: nn.Module, prox: Prox, *, exclude: Iterable[str] = ()
) -> list[dict[str, Any]]:
    """Optimizer groups with `prox` on the weights, and none on biases and norm layers.

    Args:
        model: Its weights are the parameters of two or more dimensions, embeddings included.
        prox: Checked here against each weight, so that an error can give its name.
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
    weights = {name: p for name, p in named_weights(model).items() if id(p) not in excluded}
    if not weights:
        raise ValueError("the model has no weight to prune; pass its parameters and prox directly")
    for name, p in weights.items():
        if p.requires_grad:
            as_penalty(prox)._check(p, f"parameter {name!r}")
    rest = [p for name, p in model.named_parameters() if name not in weights]
    groups: list[dict[str, Any]] = [
        {"params": list(weights.values()), "prox": prox},
        {"params": rest, "prox": None},
    ]
    return groups if rest else groups[:1]
