"""The second stage of `prune`: train the surviving weights to give the dense model's outputs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core._tensors import keeping_support, widened, working_dtype
from ...optim import attach_prox
from ...sampling import ReshuffleSampler
from ._batches import size_of, split, tokens_of
from ._calls import Output
from ._ranks import Team
from ._runner import Runner

# A step sees about this many tokens or examples, whichever is fewer. One in so many is held out.
_TOKENS, _EXAMPLES, _HELD_OUT = 1024, 32, 8
# Adam's step, as a share of the root mean square of a tensor's surviving weights.
_STEP = 0.01
# The dense model's outputs are kept up to this many bytes, and else computed again.
_KEPT_BYTES = 1 << 28
_ADAPTIVE = False


class Pieces(NamedTuple):
    training: list[Any]
    held_out: list[Any]
    per_step: int


class Outcome(NamedTuple):
    """The distances from the dense model's outputs, on the held-out examples."""

    before: float
    after: float

    @property
    def is_kept(self) -> bool:
        return self.after < self.before


def in_pieces(batches: list[Any]) -> Pieces:
    """A step draws a few pieces of batches."""
    count = sum(map(size_of, batches))
    tokens = sum(tokens_of(batch) * size_of(batch) for batch in batches) / count
    per_step = max(min(round(_TOKENS / tokens), _EXAMPLES), 1)
    most = max(min(per_step // 4, count // _HELD_OUT), 1)
    pieces = [piece for batch in batches for piece in split(batch, most)]
    if len(pieces) < 2:
        raise ValueError(
            "steps > 0 needs at least two examples, to hold one out; give more, or steps=0"
        )
    held_out = pieces[::-_HELD_OUT]
    del pieces[::-_HELD_OUT]
    return Pieces(
        pieces,
        held_out,
        min(math.ceil(per_step * len(pieces) / sum(map(size_of, pieces))), len(pieces)),
    )


def distil_(
    runner: Runner,
    params: list[Tensor],
    pieces: Pieces,
    steps: int,
    team: Team,
    advance: Callable[[], Any],
) -> Outcome:
    """It trains copies in at least float32, and writes them only if they did better."""
    copies = {
        p: p.detach().to(runner.device, working_dtype(p.dtype), copy=True).requires_grad_()
        for p in params
    }
    groups = [_group(x) for x in copies.values()]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12)
    attach_prox(optimizer, None)
    kept: dict[int, list[Output]] = {}

    def outputs(piece: Any) -> list[tuple[Output, Tensor]]:
        """Each output of the pruned model, with the dense model's."""
        if (targets := kept.get(id(piece))) is None:
            with torch.no_grad():
                targets = runner.run(piece, 0, None, dense=True)
            if sum(x.values.nbytes for xs in kept.values() for x in xs) < _KEPT_BYTES:
                kept[id(piece)] = targets
        instead = {id(p): x.to(p.dtype) for p, x in copies.items()}
        found = runner.run(piece, 0, None, dense=False, instead=instead)
        return [(own, widened(target.values)) for own, target in zip(found, targets, strict=True)]

    @torch.no_grad()
    def distance() -> float:
        with team.failing_together():
            sums = [
                (float(_loss(*pair)), _count(pair[0]))
                for piece in pieces.held_out
                for pair in outputs(piece)
            ]
        losses, counts = zip(*(pair for own in team.gathered(sums) for pair in own), strict=True)
        return sum(losses) / sum(counts)

    before, count = distance(), len(pieces.training)
    sizes = torch.tensor([float(size_of(piece)) for piece in pieces.training], device="cpu")
    sampler = ReshuffleSampler(
        torch.ones_like(sizes), pieces.per_step, seed=0, rank=0, world_size=1
    )
    draws = (batch.as_draw() for _ in range(steps) for batch in sampler)
    for step, draw in zip(range(steps), draws, strict=False):
        for group in optimizer.param_groups:
            group["lr"] = group["peak"] * min((step + 1) / 10, 1, 2 * (1 - step / steps))
        for x in copies.values():
            x.grad = torch.zeros_like(x) if x.grad is None else x.grad.zero_()
        with team.failing_together(), torch.enable_grad():
            for index, weight in zip(draw.indices.tolist(), draw.weights.tolist(), strict=True):
                if (
                    weight
                    and (
                        loss := sum(_loss(*pair) for pair in outputs(pieces.training[index]))
                    ).requires_grad
                ):
                    (weight * loss).backward(inputs=list(copies.values()))
                    if _ADAPTIVE:
                        sampler.update_scores([index], [max(float(loss), 0) ** 0.5])
        grads = [x.grad for x in copies.values() if x.grad is not None]
        team.sum_(grads)
        # A 16-bit model may overflow now and then.
        if all(grad.isfinite().all() for grad in grads):
            optimizer.step()
        advance()
    outcome = Outcome(before, distance())
    with torch.no_grad():
        for p, x in copies.items() if outcome.is_kept else ():
            team.agree_([x])
            runner.placement.changing(p)
            p.copy_(keeping_support(x, p.dtype))
    return outcome


def _group(x: Tensor) -> dict[str, Any]:
    """The hook's prox is the projection onto the weights that survived."""
    support = x.detach() != 0
    size = float(x.detach().norm()) / max(int(support.sum()), 1) ** 0.5
    return {"params": [x], "peak": _STEP * size, "prox": lambda values, _: values.mul_(support)}


def _loss(output: Output, target: Tensor) -> Tensor:
    """The sum of KL divergences for logits, and else of squared errors."""
    values = widened(output.values)
    if not output.is_logits:
        return (values - target).square().sum()
    logs = target.log_softmax(dim=-1)
    gaps = (logs - values.log_softmax(dim=-1)).masked_fill(target.isneginf(), 0)
    return (logs.exp_() * gaps).sum()


def _count(output: Output) -> int:
    return output.values.numel() // (output.values.shape[-1] if output.is_logits else 1)
