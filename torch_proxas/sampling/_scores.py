"""Importance scores for any model."""

from typing import Any

import torch
from torch import Tensor, nn

from .._core._checks import integer, real
from .._core._tensors import sent, widened
from ._per_example import MEMORY, ExampleGradients, example_norms, scaled_examples
from ._reduction import Loss

_IGNORED = -100


@torch.no_grad()
def logit_scores(logits: Tensor, targets: Tensor, *, binary: bool | None = None) -> Tensor:
    """‖softmax(logits) - onehot(targets)‖ per example: the loss gradient at the logits.

    It tracks the full gradient norm and costs next to nothing. Classes lie along dimension 1;
    the target -100 is ignored.

    Args:
        logits: Of shape (N, classes, ...), or (N,).
        targets: Class indices, or class probabilities in the shape of the logits. In a binary
            task they are clamped to [0, 1], so -1 is a negative label too.
        binary: Whether each logit is a yes-or-no question of its own, with a sigmoid in place of
            the softmax. Pass True for multi-label tasks and for masks without a channel. By
            default that holds for logits of shape (N,) or (N, 1, ...), and class probabilities
            are checked to sum to 1, which waits for their device. False skips the check.

    Examples:
        >>> logits = torch.tensor([[0.0, 0.0], [30.0, 0.0]])
        >>> px.logit_scores(logits, torch.tensor([1, 0])).round(decimals=3)
        tensor([0.7070, 0.0000])
    """
    logits = widened(logits)
    if binary or (binary is None and logits.ndim and logits.shape[1:2] in ((), (1,))):
        return _binary_scores(logits, sent(targets, logits.device))
    if logits.ndim < 2 or targets.shape not in (logits.shape, logits.shape[:1] + logits.shape[2:]):
        raise ValueError(
            f"targets of shape {tuple(targets.shape)} do not fit logits of shape "
            f"{tuple(logits.shape)}; lay them out as for cross_entropy, classes in dimension 1"
        )
    if binary is None and targets.shape == logits.shape:
        _check_probabilities(targets)
    error, targets = logits.softmax(dim=1), sent(targets, logits.device)
    if targets.shape == logits.shape:
        return (error - targets.to(error.dtype)).flatten(1).norm(dim=1)
    counted = (targets != _IGNORED).unsqueeze(1)
    error.scatter_add_(1, targets.long().unsqueeze(1) * counted, -counted.to(error.dtype))
    return (error * counted).flatten(1).norm(dim=1)


def _binary_scores(logits: Tensor, targets: Tensor) -> Tensor:
    sizes = [[size for size in x.shape if size != 1] for x in (logits, targets)]
    if logits.ndim == 0 or sizes[0] != sizes[1]:
        raise ValueError(
            f"targets of shape {tuple(targets.shape)} do not fit binary logits of shape "
            f"{tuple(logits.shape)}; give one target for each logit"
        )
    targets = targets.reshape(logits.shape).to(logits.dtype)
    error = torch.where(targets == _IGNORED, 0, logits.sigmoid() - targets.clamp(0, 1))
    if error.shape[1:].numel() == 1:
        return error.flatten().abs()
    return error.flatten(1).norm(dim=1)


def _check_probabilities(targets: Tensor) -> None:
    # The margin allows for probabilities rounded to bfloat16.
    if not targets.is_meta and ((widened(targets).sum(dim=1) - 1).abs() > 0.02).any():
        raise ValueError(
            "targets of the logits' shape are read as class probabilities, but these do not sum "
            "to 1 along dimension 1; pass binary=True for multi-label targets or masks without a "
            "channel, or binary=False to use the softmax anyway"
        )


def gradient_norms(
    model: nn.Module, loss_fn: Loss, dataset: Any, *, memory: int = MEMORY
) -> Tensor:
    """‖∇f_i‖ at the present weights, for every example, as float64 on the CPU.

    The model runs in eval mode and is left as it was. One that `torch.func.vmap` cannot run, such
    as a GRU, takes its examples one at a time, which is slower.

    Args:
        model: Takes a batch of inputs.
        loss_fn: `loss_fn(outputs, targets)`, reduced or not. A function with class weights needs
            `reduction="none"`, since their mean cancels them; a loss module is switched to it.
        dataset: Of `(input, target)` pairs.
        memory: Bytes of per-example gradients to hold at once.

    Examples:
        >>> data = torch.utils.data.TensorDataset(torch.tensor([[3.0, 4.0]]), torch.ones(1))
        >>> px.gradient_norms(torch.nn.Linear(2, 1, bias=False), lambda out, y: out * y, data)
        tensor([5.], dtype=torch.float64)
    """
    gradients = ExampleGradients(model, loss_fn)
    chunks = gradients.chunks(dataset, integer("memory", memory, 1))
    return torch.cat([example_norms(gradients(x, y)) for x, y in chunks])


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
    gradients per example. Half precision would round u away, so this works in at least float32,
    with autocast off. Other arguments are those of `gradient_norms`.

    Examples:
        >>> data = torch.utils.data.TensorDataset(torch.tensor([[3.0, 4.0]]), torch.ones(1, 1))
        >>> px.smoothness_estimates(torch.nn.Linear(2, 1, bias=False), F.mse_loss, data).round()
        tensor([50.], dtype=torch.float64)
    """
    radius, probes = real("radius", radius, above=0), integer("probes", probes, 1)
    generator = torch.Generator().manual_seed(seed)
    gradients = ExampleGradients(model, loss_fn, full_precision=True)
    weights, estimates = gradients.weights, []
    start = {
        k: torch.randn(w.shape, generator=generator, device="cpu").to(w) for k, w in weights.items()
    }
    # A probe holds the base gradients, the direction, the moved weights and their gradients.
    for x, y in gradients.chunks(dataset, integer("memory", memory, 1) // 4):
        base = gradients(x, y)
        turn = {k: start[k].expand_as(g) for k, g in base.items()}
        length, best = example_norms(turn), torch.zeros(len(x), dtype=torch.float64, device="cpu")
        for _ in range(probes):
            scale = torch.where(length > 1e-30, radius / length, 0.0)
            moved = {k: w + scaled_examples(scale, turn[k]) for k, w in weights.items()}
            turn = {k: g - base[k] for k, g in gradients(x, y, moved).items()}
            length = example_norms(turn)
            best = best.maximum(length / radius)
        estimates.append(best)
    return torch.cat(estimates)
