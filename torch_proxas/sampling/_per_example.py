"""Per-example gradients in bounded memory."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from .._checks import integer
from .._tensors import widened
from ._loader import weighted_loader
from ._plain import FullSampler

Loss = Callable[[Any, Any], Tensor]
Weights = dict[str, Tensor]

MEMORY = 1 << 28


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[Weights]:
    """Eval mode, since BatchNorm in training ties examples together. Yields the weights."""
    weights = {name: p.detach() for name, p in model.named_parameters() if p.requires_grad}
    if not weights:
        raise ValueError("the model has no trainable parameter; unfreeze some to score examples")
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield weights
    finally:
        for module, training in modes:
            module.training = training


def example_gradient(model: nn.Module, loss_fn: Loss) -> Callable[..., Weights]:
    def loss(weights: Weights, x: Tensor, y: Tensor) -> Tensor:
        return loss_fn(functional_call(model, weights, (x[None],)), y[None]).mean()

    return grad(loss)


def example_chunks(dataset: Any, weights: Weights, memory: int) -> Iterator[tuple[Tensor, Tensor]]:
    per_example = sum(w.numel() * w.element_size() for w in weights.values())
    # The cap bounds activations too, which outweigh the gradients of a small model.
    size = min(max(memory // per_example, 1), 1024)
    device = next(iter(weights.values())).device
    sampler = FullSampler(len(dataset), size, rank=0, world_size=1)
    for data, draw in weighted_loader(dataset, sampler):
        if not (isinstance(data, list | tuple) and [type(part) for part in data] == [Tensor] * 2):
            raise ValueError("the dataset must give (input, target) pairs of tensors or numbers")
        count = int(draw.weights.count_nonzero())
        yield data[0][:count].to(device), data[1][:count].to(device)


def example_gradients(
    model: nn.Module, loss_fn: Loss, dataset: Any, memory: int, weights: Weights
) -> Iterator[Weights]:
    gradient = vmap(example_gradient(model, loss_fn), (None, 0, 0))
    for x, y in example_chunks(dataset, weights, integer("memory", memory, 1)):
        yield gradient(weights, x, y)


def example_norms(gradients: Weights) -> Tensor:
    parts = [widened(g).reshape(len(g), -1).norm(dim=1) for g in gradients.values()]
    return torch.stack(parts).cpu().double().norm(dim=0)


def scaled_examples(scale: Tensor, x: Tensor) -> Tensor:
    return scale.to(x).view(-1, *[1] * (x.ndim - 1)) * x
