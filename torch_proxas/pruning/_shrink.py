"""Turn zero filters into a physically smaller model."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ._channels import Channels, Member, hidden_layers, trace


@torch.no_grad()
def silence_filters(model: nn.Module, example_inputs: Any) -> None:
    """Zero the bias and the BatchNorm scale and shift of each all-zero hidden filter, in place.

    A zero filter still emits a constant, which a padded convolution turns into a border pattern
    that no smaller model can give. This removes the constant and so changes the outputs: follow
    it with `freeze_mask`, some fine-tuning, and `shrink`. Needs the `pruning` extra.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Linear(2, 1))
        >>> model[0].weight.data[1] = 0
        >>> px.silence_filters(model, torch.randn(4, 3))
        >>> model[0].bias[1].item()
        0.0
    """
    for channels in hidden_layers(model, trace(model, _as_tuple(example_inputs))).values():
        dead = channels.dead()
        for member in channels.producers + channels.norms:
            for p in (member.layer.weight, member.layer.bias):
                if p is not None:
                    p[member.positions_of(dead)] = 0


@torch.no_grad()
def shrink(model: nn.Module, example_inputs: Any) -> nn.Module:
    """A smaller copy of the model, in eval mode, with the same outputs.

    It drops each hidden channel whose filters are zero (`Group(..., dim=0)`) or that no layer
    reads (`dim=1`), and folds any constant that it emitted into the next bias. Each cut is
    checked on `example_inputs`, a tensor or a tuple of arguments. Channels that cannot go without
    changing the outputs stay, with a warning. Needs the `pruning` extra.

    Examples:
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 1))
        >>> model[0].weight.data[2:] = 0
        >>> px.shrink(model, torch.randn(4, 3))[0]
        Linear(in_features=3, out_features=2, bias=True)
    """
    inputs = _as_tuple(example_inputs)
    small = copy.deepcopy(model).eval()
    expected = _outputs(small, inputs)
    layers = hidden_layers(small, trace(small, inputs))
    stuck = []
    for name in [name for name, found in layers.items() if (found.dead() | found.unused()).any()]:
        trial = copy.deepcopy(small)
        channels = Channels(trace(trial, inputs), trial.get_submodule(name))
        complete = _cut_(trial, channels, inputs)
        if _gives(trial, inputs, expected):
            small = trial
        else:
            complete = False
        if not complete:
            stuck.append(name)
    if stuck:
        warnings.warn(
            f"kept some zero filters of {', '.join(stuck)}, as the outputs depend on them. If they "
            "emit a constant, call silence_filters and fine-tune before shrinking",
            stacklevel=2,
        )
    for name, p in model.named_parameters():
        small.get_parameter(name).requires_grad_(p.requires_grad)
    return small


def _cut_(model: nn.Module, channels: Channels, inputs: tuple[Any, ...]) -> bool:
    """Cut what can go; return whether that was every dead channel."""
    seen = _consumer_inputs(model, channels.consumers, inputs)
    dead = channels.dead()
    foldable = dead.clone()
    for member, values in zip(channels.consumers, seen, strict=True):
        constant = values[:, :1] if _takes_constants(member.layer) else 0
        foldable &= member.holds_for((values == constant).all(dim=1), channels.width)
    chosen = foldable | channels.unused()
    complete = not (dead & ~chosen).any()
    if chosen.all():
        chosen[0] = False  # A layer cannot have no channels.
    for member, values in zip(channels.consumers, seen, strict=True):
        positions = member.positions_of(chosen & foldable)
        if (constants := values[positions, 0]).any():
            layer = member.layer
            shift = layer.weight[:, positions].unsqueeze(-1).flatten(2).sum(dim=2) @ constants
            layer.bias = nn.Parameter(shift if layer.bias is None else layer.bias + shift)
    if chosen.any():
        channels.cut(chosen)
    return complete


def _takes_constants(layer: Any) -> bool:
    """Whether a constant input channel acts on this layer as a bias does."""
    if isinstance(layer, nn.Linear):
        return True
    unpadded = layer.padding == "valid" or not any(layer.padding)
    return layer.groups == 1 and (unpadded or layer.padding_mode != "zeros")


def _consumer_inputs(model: nn.Module, members: list[Member], inputs: Any) -> list[Tensor]:
    """For each consumer, what it receives: one row per input channel."""
    seen: dict[nn.Module, list[Tensor]] = {member.layer: [] for member in members}

    def record(layer: Any, args: tuple[Tensor, ...]) -> None:
        dim = 1 - layer.weight.ndim
        seen[layer].append(args[0].movedim(dim, 0).reshape(args[0].shape[dim], -1).clone())

    hooks = [layer.register_forward_pre_hook(record) for layer in seen]
    model(*inputs)
    for hook in hooks:
        hook.remove()
    return [torch.cat(seen[member.layer], dim=1) for member in members]


def _as_tuple(inputs: Any) -> tuple[Any, ...]:
    return inputs if isinstance(inputs, tuple) else (inputs,)


def _outputs(model: nn.Module, inputs: tuple[Any, ...]) -> list[Tensor]:
    return [x for x in tree_leaves(model(*inputs)) if isinstance(x, Tensor)]


def _gives(model: nn.Module, inputs: tuple[Any, ...], expected: list[Tensor]) -> bool:
    try:
        outputs = _outputs(model, inputs)
    except (RuntimeError, AssertionError):
        return False  # The forward pass has the old width written into it.
    for output, wanted in zip(outputs, expected, strict=True):
        tolerance = torch.finfo(wanted.dtype).eps ** 0.6 if wanted.is_floating_point() else 0
        if output.shape != wanted.shape or not torch.allclose(
            output, wanted, rtol=0, atol=tolerance * float(wanted.abs().max())
        ):
            return False
    return True
