"""Make an average of sparse models sparse again."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ..._core._tensors import copy_all_, local, widened
from .._hook._handle import prox_groups
from ._ramp import shortfall


@torch.no_grad()
def project(averaged: nn.Module, model: nn.Module, optimizer: Any) -> None:
    """Prune an EMA or SWA copy of a model, in place, as the optimizer prunes the model.

    An average of sparse weights is dense. Under a constraint, such as `Sparsity` or `NM`, the
    copy moves to the nearest point that meets it. A penalty sets no target, so there the copy
    takes the model's zeros, as it does under `sparsify`, which does not rank by size alone.
    Refresh BatchNorm's statistics afterwards.

    Args:
        averaged: The copy, or `model` itself once the average has been loaded into it.
        model: The model that the optimizer trains. Parameters are paired in their order.
        optimizer: One of ours, one with `attach_prox`, or the handle.

    Examples:
        >>> model = torch.nn.Linear(8, 4)
        >>> optimizer = px.ProxSGD_AS(px.param_groups(model, px.Sparsity(0.75)), lr=0.1)
        >>> ema = torch.optim.swa_utils.AveragedModel(model)
        >>> px.project(ema, model, optimizer)
        >>> int(ema.module.weight.count_nonzero())
        8
    """
    if not isinstance(averaged, nn.Module) or not isinstance(model, nn.Module):
        raise TypeError("call project(averaged, model, optimizer), with two modules")
    copies, originals = list(averaged.parameters()), list(model.parameters())
    if [p.shape for p in copies] != [p.shape for p in originals]:
        raise ValueError(
            "the two models' parameters differ in number or shape; pass the averaged module "
            "itself, and the module that it is a copy of"
        )
    twin = dict(zip(map(id, originals), copies, strict=True))
    groups = [g.as_last_stepped() for g in prox_groups(optimizer) if g.penalty is not None]
    if not groups or any(id(p) not in twin for group in groups for p in group.trainable):
        raise ValueError("the optimizer has no prox on this model; pass the one that prunes it")
    results: dict[int, Tensor] = {}
    for group in groups:
        params, penalty = group.trainable, group.penalty
        work = [results.setdefault(id(p), widened(twin[id(p)]).clone()) for p in params]
        takes_mask = group.method.holds_mask and averaged is not model
        if penalty is not None and penalty._is_constraint and not takes_mask:
            penalty._projection._apply_(
                group.operand(params, work), 0.0, group.progress.last_strength
            )
        elif averaged is model:
            raise ValueError(
                f"{penalty!r} sets no target, and the model's own zeros are gone; project the "
                "averaged copy before you load it into the model"
            )
        else:
            for p, x in zip(params, work, strict=True):
                local(x).masked_fill_((local(p) == 0).to(x.device), 0)
    if short := shortfall([optimizer]):
        warnings.warn(f"the copy is projected {short}, as the model is", stacklevel=2)
    copy_all_([twin[key] for key in results], list(results.values()))
