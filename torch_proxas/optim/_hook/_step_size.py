"""The step size that a prox gets from someone else's optimizer."""

import torch
from torch import Tensor
from torch.optim import SGD, Optimizer

from ..._core._checks import Entries
from ..._core._tensors import Step, has_values, local, whole, widened, working_dtype
from ..._core._wrappers import contained
from ...prox._separable import Separable
from .._auto._rule import SelfTuning
from .._engine._base import ProxOptimizer
from .._engine._buffers import buffer
from .._engine._group import ProxGroup, step_size


def sgd_in(optimizer: Optimizer) -> Optimizer | None:
    """The optimizer that makes the update, if that is torch's SGD or one of ours."""
    candidates = (optimizer, *contained(optimizer))
    return next((o for o in candidates if isinstance(o, SGD | ProxOptimizer)), None)


def settings_of(optimizer: Optimizer, group: ProxGroup) -> Entries:
    """The optimizer's own group, from which a hook's group takes lr and momentum."""
    return optimizer.param_groups[group["source"]]


def check_group(optimizer: Optimizer, group: ProxGroup) -> None:
    group.check()
    if SelfTuning.is_on(optimizer.param_groups[0]):
        raise ValueError(
            'lr="auto" would undo what a hook or sparsify does to the weights; give the '
            "penalty to the optimizer itself, or give lr a number"
        )
    if group["per_coordinate"]:
        _check_per_coordinate(optimizer, group)
    if group.needs_step:
        if settings_of(optimizer, group).get("lr") is None:
            raise ValueError(
                f"{group['prox']!r} needs the step size, but this optimizer has no lr; "
                "give it one, or use a constraint such as Sparsity"
            )
        step_size(settings_of(optimizer, group)["lr"])


def _check_per_coordinate(optimizer: Optimizer, group: ProxGroup) -> None:
    if not isinstance(optimizer, torch.optim.Adam | torch.optim.AdamW):
        kind = type(optimizer).__name__
        raise ValueError(f"per_coordinate=True needs Adam or AdamW; drop it for {kind}")
    if not isinstance(group["prox"], Separable | None):
        raise ValueError(
            f"per_coordinate=True needs an elementwise penalty; drop it for {group['prox']!r}"
        )
    if group["fused"]:
        raise ValueError("per_coordinate=True has no fused kernel; drop one of the two options")


def effective_step(optimizer: Optimizer, group: ProxGroup, lr: Step) -> Step:
    if (sgd := sgd_in(optimizer)) is None:
        return lr
    # A wrapper with master weights may leave the momentum to the SGD inside it.
    settings = {**sgd.defaults, **settings_of(optimizer, group)}
    style = {name: settings[name] for name in ("dampening", "nesterov") if name in settings}
    return group.progress.effective_step(lr, float(settings["momentum"]), **style)


def match_momentum(optimizer: Optimizer, group: ProxGroup) -> None:
    """Match the velocity that SGD has when the hook first meets it."""
    settings = settings_of(optimizer, group)
    if (
        group.progress.has_momentum
        or not settings.get("momentum")
        or (sgd := sgd_in(optimizer)) is None
    ):
        return
    momentum, dampening = float(settings["momentum"]), settings.get("dampening", 0)
    found = (sgd.state.get(p, {}).get("momentum_buffer") for p in group.trainable)
    velocities = [v for v in found if v is not None]
    if not velocities:
        # SGD does not dampen its first step. With this start, that step's gain comes out as 1.
        group.progress.start_momentum(dampening / momentum)
    elif momentum < 1 and any(has_values(v) and whole(v.abs().sum()) for v in velocities):
        group.progress.start_momentum((1 - dampening) / (1 - momentum))


def adam_step(optimizer: Optimizer, group: ProxGroup, p: Tensor, lr: Step) -> Tensor:
    """lr / (sqrt(v̂) + eps), or its sum so far for latent weights."""
    moments, settings = optimizer.state.get(p), settings_of(optimizer, group)
    if p.grad is None or not moments:
        step = torch.zeros_like(widened(local(p)))
    else:
        square = moments["max_exp_avg_sq" if settings["amsgrad"] else "exp_avg_sq"]
        correction = 1 - settings["betas"][1] ** moments["step"].to(working_dtype(p.dtype))
        step = lr / ((widened(local(square)) / correction).sqrt_() + settings["eps"])
    return local(buffer(group.state, p, "step_sum")).add_(step) if group["latent"] else step
