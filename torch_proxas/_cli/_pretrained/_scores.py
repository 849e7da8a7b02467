"""Measure a model on held-out examples, and set the pruned one beside the dense one."""

import time
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...pruning._calibration._calls import Caller, Output
from ...pruning._calibration._originals import undone_on_failure
from ...pruning._calibration._runner import Runner, calibrating
from ._examples import Batch


class Score(NamedTuple):
    examples: int
    parameters: int
    non_zeros: int
    seconds: float
    # For each batch, a language model's losses, or else the chosen classes, or else the features.
    answers: list[Tensor]
    is_causal: bool


@torch.no_grad()
def score(
    model: nn.Module, batches: list[Batch], device: torch.device | None, *, is_causal: bool
) -> Score:
    seconds, answers, call = 0.0, [], Caller(model, None, device or torch.device("cpu"))
    with calibrating(model), undone_on_failure() as originals:
        runner = Runner(model, call, [], originals, device, visits=True)
        runner.run(batches[0], 0, None, dense=False)
        for batch in batches:
            start = time.perf_counter()
            outputs = runner.run(batch, 0, None, dense=False)
            # Reading a value waits for the device to finish.
            outputs[0].values.flatten()[0].item()
            seconds += time.perf_counter() - start
            answers.append(_answer(outputs, batch, is_causal).cpu())
    examples = sum(len(next(iter(batch.values()))) for batch in batches)
    sizes = [(p.numel(), int(p.count_nonzero())) for p in model.parameters()]
    parameters, non_zeros = map(sum, zip(*sizes, strict=True))
    return Score(examples, parameters, non_zeros, seconds, answers, is_causal)


def _answer(outputs: list[Output], batch: Batch, is_causal: bool) -> Tensor:
    values, is_logits = outputs[0]
    if is_causal:
        following = batch["input_ids"][:, 1:].flatten().to(values.device)
        return F.cross_entropy(values[:, :-1].flatten(0, 1).float(), following, reduction="none")
    if not is_logits:
        return torch.cat([output.values.flatten().float() for output in outputs])
    classes, is_real = values.argmax(dim=-1).cpu(), batch.get("decoder_attention_mask")
    return classes.flatten() if is_real is None else classes[is_real.bool()]


def comparison(before: Score, after: Score) -> list[str]:
    dense, pruned = (torch.cat(own.answers).double() for own in (before, after))
    if before.is_causal:
        quality = "perplexity", *(f"{x.mean().exp():.2f}" for x in (dense, pruned))
    elif before.answers[0].is_floating_point():
        distance = (pruned - dense).norm() / dense.norm()
        quality = "distance from the dense outputs", "0.0%", f"{distance:.1%}"
    else:
        agreement = (pruned == dense).double().mean()
        quality = "agreement with the dense model", "100.0%", f"{agreement:.1%}"
    rows = [
        (f"on {before.examples} held-out examples", "before", "after"),
        quality,
        ("parameters", f"{before.parameters:,}", f"{after.parameters:,}"),
        ("of which not zero", f"{before.non_zeros:,}", f"{after.non_zeros:,}"),
        ("seconds", f"{before.seconds:.2f}", f"{after.seconds:.2f}"),
    ]
    return [f"{name:<32}{old:>15}{new:>15}" for name, old, new in rows]
