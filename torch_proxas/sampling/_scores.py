"""Importance scores for any model."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vmap

from .._checks import integer, real
from .._tensors import widened
from ._per_example import (
    MEMORY,
    Loss,
    evaluating,
    example_chunks,
    example_gradient,
    example_gradients,
    example_norms,
    scaled_examples,
)


@torch.no_grad()
def logit_scores(logits: Tensor, targets: Tensor) -> Tensor:
    """‖softmax(logits) - onehot(targets)‖ per example: the loss gradient at the logits.

    It tracks the full gradient norm and costs next to nothing. Classes lie along dimension 1;
    the target -100 is ignored. One logit per example means a binary task, where a target
    above 0 is positive. Targets of the logits' shape are class probabilities.

    Examples:
        >>> logits = torch.tensor([[0.0, 0.0], [30.0, 0.0]])
        >>> px.logit_scores(logits, torch.tensor([1, 0])).round(decimals=3)
        tensor([0.7070, 0.0000])
    """
    logits, targets = widened(logits), targets.to(logits.device)
    if logits.ndim and logits.numel() == len(logits) == targets.numel():
        return (logits.flatten().sigmoid() - targets.flatten().to(logits.dtype).clamp(0, 1)).abs()
    if logits.ndim < 2 or targets.shape not in (logits.shape, logits.shape[:1] + logits.shape[2:]):
        raise ValueError(
            f"targets of shape {tuple(targets.shape)} do not fit logits of shape "
            f"{tuple(logits.shape)}; lay them out as for cross_entropy, classes in dimension 1"
        )
    error = logits.softmax(dim=1)
    if targets.shape == logits.shape:
        return (error - targets.to(error.dtype)).flatten(1).norm(dim=1)
    counted = (targets != -100).unsqueeze(1)
    error.scatter_add_(1, targets.long().unsqueeze(1) * counted, -counted.to(error.dtype))
    return (error * counted).flatten(1).norm(dim=1)


def gradient_norms(
    model: nn.Module, loss_fn: Loss, dataset: Any, *, memory: int = MEMORY
) -> Tensor:
    """‖∇f_i‖ at the present weights, for every example, as float64 on the CPU.

    The model runs in eval mode through `torch.func`, and is left as it was.

    Args:
        model: Takes a batch of inputs.
        loss_fn: `loss_fn(outputs, targets)`, reduced or not.
        dataset: Of `(input, target)` pairs.
        memory: Bytes of per-example gradients to hold at once.

    Examples:
        >>> data = torch.utils.data.TensorDataset(torch.tensor([[3.0, 4.0]]), torch.ones(1))
        >>> px.gradient_norms(torch.nn.Linear(2, 1, bias=False), lambda out, y: out * y, data)
        tensor([5.], dtype=torch.float64)
    """
    with evaluating(model) as weights:
        chunks = example_gradients(model, loss_fn, dataset, memory, weights)
        return torch.cat([example_norms(chunk) for chunk in chunks])


def smoothness_estimates(
    model: nn.Module,
    loss_fn: Loss,
    dataset: Any,
    *,
    radius: float = 1e-2,
    probes: int = 3,
    seed: int = 0,
    memory: int = MEMORY,
) -> Tensor:
    """Lower estimates of L_i: the largest ‖∇f_i(x + u) - ∇f_i(x)‖ / ‖u‖ found near the weights x.

    Each example's u starts as a random direction of length `radius`, and each further probe
    turns it to the last gradient difference, as power iteration does. It costs `probes` + 1
    gradients per example. Other arguments are those of `gradient_norms`.

    Examples:
        >>> data = torch.utils.data.TensorDataset(torch.tensor([[3.0, 4.0]]), torch.ones(1, 1))
        >>> px.smoothness_estimates(torch.nn.Linear(2, 1, bias=False), F.mse_loss, data).round()
        tensor([50.], dtype=torch.float64)
    """
    radius, probes = real("radius", radius, above=0), integer("probes", probes, 1)
    generator = torch.Generator().manual_seed(seed)
    gradient = example_gradient(model, loss_fn)
    estimates = []
    with evaluating(model) as weights:
        start = {k: torch.randn(w.shape, generator=generator).to(w) for k, w in weights.items()}
        # A probe holds the base gradients, the direction, the moved weights and their gradients.
        for x, y in example_chunks(dataset, weights, integer("memory", memory, 1) // 4):
            base = vmap(gradient, (None, 0, 0))(weights, x, y)
            turn = {k: start[k].expand_as(g) for k, g in base.items()}
            length, best = example_norms(turn), torch.zeros(len(x), dtype=torch.float64)
            for _ in range(probes):
                scale = torch.where(length > 1e-30, radius / length, 0.0)
                moved = {k: w + scaled_examples(scale, turn[k]) for k, w in weights.items()}
                turn = {k: g - base[k] for k, g in vmap(gradient)(moved, x, y).items()}
                length = example_norms(turn)
                best = best.maximum(length / radius)
            estimates.append(best)
    return torch.cat(estimates)
