"""The present smoothness of each example under a linear classifier."""

import torch
from torch import Tensor

from .._core._tensors import widened


@torch.no_grad()
def curvature_scores(
    inputs: Tensor, logits: Tensor, steps: Tensor | None = None, bias_steps: Tensor | None = None
) -> Tensor:
    """The paper's L_i of logistic regression, at the present weights: σ (1 - σ) ‖a_i‖².

    Here a_i is example i's inputs and σ its predicted probability; with several classes, their
    terms add up. Examples that the model is sure of score low. Feed the scores to the sampler of
    SARAH or SPIDER after each anchor, whose pass has computed the logits anyway.

    Args:
        inputs: Of shape (N, features), dense or sparse.
        logits: Of shape (N,) or (N, 1) for two classes, or (N, classes).
        steps: `optimizer.step_sizes(weight)`, by which the squares in ‖a_i‖² are then weighted.
            Pass it under `lr="auto"`, where each weight has a step size of its own.
        bias_steps: The same for the bias, if there is one.

    Examples:
        >>> px.curvature_scores(torch.tensor([[3.0, 4.0], [3.0, 4.0]]), torch.tensor([0.0, 50.0]))
        tensor([6.2500, 0.0000])
    """
    inputs, logits = torch.as_tensor(inputs), torch.as_tensor(logits)
    if inputs.ndim != 2 or logits.ndim not in (1, 2) or len(logits) != len(inputs):
        raise ValueError(
            f"expected inputs of shape (N, features) and N logits or rows of them, got "
            f"{tuple(inputs.shape)} and {tuple(logits.shape)}; for other models than a linear "
            "one, use smoothness_estimates"
        )
    logits = widened(logits if logits.ndim == 2 else logits[:, None])
    chances = logits.sigmoid() if logits.shape[1] == 1 else logits.softmax(dim=1)
    shape = logits.shape[1], inputs.shape[1]
    steps = logits.new_ones(shape) if steps is None else torch.atleast_2d(steps)
    if steps.shape != shape:
        raise ValueError(
            f"steps must have the shape {shape} of a Linear's weight, got {tuple(steps.shape)}; "
            "pass optimizer.step_sizes(model.weight)"
        )
    inputs = inputs.to(logits.dtype)
    norms = (inputs * inputs) @ steps.T.to(logits)
    if bias_steps is not None:
        norms = norms + bias_steps.to(logits)
    return (chances * (1 - chances) * norms).sum(dim=1)
