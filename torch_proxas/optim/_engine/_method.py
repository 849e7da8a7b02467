"""The interface through which the engine decides which weights a step leaves in the model."""

import torch
from torch import Tensor

from ..._core._packs import add_all_, nonzero_counts
from ..._core._tensors import Step, has_values
from ...prox._constraints import NM, Sparsity
from ...prox._operand import Operand
from ...prox._select._ranking import zeros_at_target
from ...prox._separable import Separable
from ._buffers import Stored
from ._group import ProxGroup


class Method:
    """Takes the prox of the group's penalty. Other methods override what they do differently.

    Each call gets the `ProxGroup` that is being stepped. Whatever must survive a checkpoint
    belongs in that group's entries or in `stored`, and not on the method.
    """

    # True if the method chooses the zeros itself, so that the penalty's prox would not find them.
    # The optimizer then moves the model's own weights, even if the group has latent ones.
    holds_mask = False

    def check(self, group: ProxGroup) -> None:
        """Raise if the step cannot work. This is called before anything changes."""
        if group["fused"] and not isinstance(group.penalty, Separable | None):
            raise ValueError(
                f"fused=True needs a built-in elementwise penalty; drop it for {group.penalty!r}"
            )
        group.check_penalty()

    def stored(self, group: ProxGroup) -> list[Stored]:
        """The method's own tensors for the checkpoint. It creates those that are missing."""
        return []

    def before_step(self, group: ProxGroup, overwritten: Tensor | None) -> None:
        """With latent weights, `overwritten` flags the parameters that something else wrote to."""

    def observe_gradients(self, group: ProxGroup) -> None:
        """Called once the step has its gradients, and before the weights move."""

    def lacks_zeros(self, group: ProxGroup) -> bool:
        """Whether the weights have fewer zeros than the target, if that sets a number."""
        penalty, params = group.penalty, group.trainable
        if not isinstance(penalty, Sparsity | NM) or not params or not has_values(params[0]):
            return False
        size, own = (sum(p.numel() for p in pool) for pool in (group.params, params))
        zeros = size - int(nonzero_counts(group.params).sum())
        return zeros < zeros_at_target(penalty, own) * (1 - 1e-3) - len(params)

    def project(self, group: ProxGroup, weights: Operand, step: Step | None) -> None:
        """Give the model its new weights after the move. Without a step, no prox is taken."""
        penalty, strength = group.penalty, group.progress.last_strength
        try:
            if step is None or penalty is None or not weights.targets:
                weights.pass_through_()
            elif group["fused"] and isinstance(penalty, Separable):
                penalty._apply_fused_(weights, step, strength)
            else:
                penalty._apply_(weights, step, strength)
        finally:
            if group["latent"]:
                add_all_(weights.sources, weights.targets, alpha=-1)

    def hold_mask(self, group: ProxGroup) -> None:
        """If it `holds_mask`: zero the pruned weights again, after a move that was not a step."""


@torch.no_grad()
def missing_zeros(groups: list[ProxGroup]) -> str | None:
    """A warning's words, if the model is short of a target. Under FSDP2 it is a collective."""
    if not (short := [group for group in groups if group.method.lacks_zeros(group)]):
        return None
    return (
        f"the model is less sparse than its target, {short[0]['prox']!r}. Training ended within "
        "the ramp, or a best checkpoint from within it was loaded; shorten the ramp, or compare "
        "only checkpoints from after it"
    )
