"""Keep or export the pattern of zeros."""

import functools
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._core._tensors import is_sharded, local, whole
from .._core._wrappers import unwrapped
from ._model._layers import row_of
from ._model._survey import weights_of


def pruning_masks(model: nn.Module) -> dict[str, Tensor]:
    """For each weight by name, a boolean tensor that is True where the weight is not zero.

    Examples:
        >>> from torch.nn.utils import prune
        >>> model = torch.nn.Sequential(torch.nn.Linear(2, 1))
        >>> model[0].weight.data[0, 0] = 0
        >>> for name, mask in px.pruning_masks(model).items():
        ...     layer, _, weight = name.rpartition(".")
        ...     _ = prune.custom_from_mask(model.get_submodule(layer), weight, mask)
        >>> model[0].weight_mask
        tensor([[0., 1.]])
    """
    return {entry.weight_name: entry.value() != 0 for entry in weights_of(model)}


class _FrozenMask:
    def __init__(self, hooks: list[RemovableHandle]) -> None:
        self._hooks = hooks

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()

    def __repr__(self) -> str:
        return "FrozenMask(call remove() to let pruned weights move again)"


def freeze_mask(model: nn.Module, optimizer: torch.optim.Optimizer) -> _FrozenMask:
    """Hold the weights that are zero now at zero, under any optimizer, for fine-tuning.

    Fine-tune with a new optimizer, or remove the prox first. The mask is the model's own zeros,
    so to resume, load the model and call this again. A weight that is all zero, as a new LoRA
    adapter is, stays free. Returns a handle with `remove()`.

    Examples:
        >>> model = torch.nn.Linear(2, 1)
        >>> model.weight.data[0, 0] = 0
        >>> optimizer = torch.optim.Adam(model.parameters())
        >>> frozen = px.freeze_mask(model, optimizer)
        >>> model(torch.ones(2)).backward()
        >>> optimizer.step()
        >>> model.weight[0, 0].item()
        0.0
    """
    weights = weights_of(model)
    blank = [entry for entry in weights if not whole(entry.param.detach().abs().sum())]
    if names := [e.name for e in blank if e.param.requires_grad and not e.is_adapter]:
        warnings.warn(
            f"freeze_mask leaves {', '.join(names)} free to learn, as a weight that is all zero "
            "has usually only been initialised so; to hold it, call requires_grad_(False) on it",
            stacklevel=2,
        )
    free = {id(entry.param) for entry in blank}
    pruned = [(e.param, e.param.detach() == 0) for e in weights if id(e.param) not in free]
    pruned += _silenced_entries(model)

    @torch.no_grad()
    def zero_again(*_: Any) -> None:
        for p, zero in pruned:
            local(p).masked_fill_(local(zero).to(p.device), 0)

    hooks = [unwrapped(optimizer).register_step_post_hook(zero_again)]
    # Masked gradients also keep pruned weights out of clipping norms and optimizer statistics.
    for p, zero in pruned:
        if p.requires_grad and is_sharded(p):
            # FSDP2 sets the gradient of a shard itself, and runs only this kind of hook.
            hooks.append(p.register_post_accumulate_grad_hook(functools.partial(_mask_, zero)))
        elif p.requires_grad:
            hooks.append(p.register_hook(functools.partial(_masked, zero)))
    return _FrozenMask(hooks)


def _masked(zero: Tensor, grad: Tensor) -> Tensor:
    return grad * ~zero.to(grad.device)


def _mask_(zero: Tensor, p: Any) -> None:
    p.grad = _masked(zero, p.grad)


def _silenced_entries(model: nn.Module) -> list[tuple[Tensor, Tensor]]:
    """Zero biases and scales that belong to an all-zero filter or scale, with their masks."""
    entries: list[tuple[Tensor, Tensor]] = []
    for module in model.modules():
        weight, bias = getattr(module, "weight", None), getattr(module, "bias", None)
        if not (isinstance(weight, nn.Parameter) and isinstance(bias, nn.Parameter)):
            continue
        dim = getattr(row_of(module).get("weight"), "output_dim", 0)
        if bias.shape == weight.shape[dim : dim + 1]:
            zero = (weight.detach() == 0).movedim(dim, 0).unsqueeze(-1).flatten(1)
            silent = zero.all(dim=1) & (bias == 0)
            if not whole(silent.all()):
                entries += [(p, silent) for p in (weight, bias) if p.ndim == 1]
    return entries
