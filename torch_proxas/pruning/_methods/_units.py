"""Pruning to `Channels` and `Heads`: remove whole units in rounds, and refit their readers.

A weight's gradient is a sum of outer products with the layer's inputs, so its Gram matrix
estimates their second moment. That needs no hook on the model, and is the same on every rank.
There is no stored mask: a unit is gone if the model holds zeros for it.
"""

import warnings

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._checks import Entries
from ..._core._late import LateReader
from ..._core._tensors import (
    Step,
    has_float64,
    has_values,
    on_host,
    whole,
    widened,
    working_dtype,
    write_whole_,
)
from ...optim._engine._buffers import GRAM, Stored
from ...optim._engine._group import ProxGroup
from ...prox._base import Prox
from ...prox._operand import Operand
from .._coupling._constraint import Coupled, Slices
from .._scores._own import own_scores
from .._scores._surgeon import refitted, removal_costs
from ._base import TrainingMethod

_ROUNDS = 12
# Gradients count from this many steps before a round, and fade by this factor in each.
_WINDOW, _FADING = 16, 0.95
# A wider layer keeps only the diagonal, unless the whole would be small beside its weight.
_WIDEST_GRAM, _GRAM_PER_WEIGHT = 4096, 4
_reader = LateReader()


class Units(TrainingMethod):
    holds_mask = True
    # For each unit, whether it was gone when this step began.
    _gone: Tensor

    @staticmethod
    def accepts(prox: Prox) -> bool:
        return isinstance(prox, Coupled)

    @property
    def ramp_share(self) -> float:
        return 0.15 if self.is_under_sgd else 0.3

    def options(self, prox: Prox, steps: int) -> Entries:
        return {"latent": False, "weighs_size": self.is_under_sgd}

    def check(self, group: ProxGroup) -> None:
        for slices in group["prox"].slices:
            if group.params[slices.position].shape[slices.dim] != len(slices.unit_at):
                raise RuntimeError(
                    f"{group.name_of(slices.position)} was resized after sparsify; load first, "
                    "then build the optimizer and call sparsify"
                )

    def stored(self, group: ProxGroup) -> list[Stored]:
        return [(p, GRAM, _gram(group, slices)) for p, slices in _readers(group)]

    def before_step(self, group: ProxGroup, overwritten: Tensor | None) -> None:
        super().before_step(group, overwritten)
        self._gone = group["prox"].gone(group.params)

    def observe_gradients(self, group: ProxGroup) -> None:
        position, length = group.progress.ramp
        is_due = position > length or (length - position) % _period(group) == 0
        if self.importance and is_due and _may_owe(group, self._gone):
            self.rehearse_scores(lambda: self._own_costs(group))
        if position > length or (length - position) % _period(group) >= _WINDOW:
            return
        for p, slices in _readers(group):
            if p.grad is not None:
                rows, gram = _rows(widened(whole(p.grad)), slices.dim), _gram(group, slices)
                # A fused optimizer takes the loss scale out only within its own step.
                if (scale := getattr(self.optimizer, "grad_scale", None)) is not None:
                    rows = rows / scale.to(rows.device)
                with torch.autocast(p.device.type, enabled=False):
                    new = rows.T @ rows if gram.ndim == 2 else rows.square().sum(dim=0)
                # A step that overflowed is skipped by its scaler, and must not count here.
                gram.mul_(_FADING).add_(new.where(new.isfinite().all(), 0))

    def project(self, group: ProxGroup, weights: Operand, step: Step | None) -> None:
        self.hold_mask(group)
        position, length = group.progress.ramp
        if position <= length + 1:
            is_due = (length - position + 1) % _period(group) == 0
        elif is_due := on_host(self._gone) or group.progress.steps_taken % _WINDOW == 0:
            # Dense weights may have been loaded since the ramp ended.
            seen = _reader.read(group.params[0], self._gone)
            is_due = seen is not None and min(_surpluses(group, seen)) < 0
        if is_due and has_values(self._gone):
            if min(_surpluses(group, self._gone)) < 0:
                self._remove_more_(group)
            if position == length + 1 and any(_surpluses(group, self._gone)):
                warnings.warn(
                    f"the ramp has ended, but not every layer is at {group['prox']!r}: one is "
                    "frozen, or had lost more already. Thaw it, or raise the target",
                    stacklevel=2,
                )
        self._gradients = {}

    def lacks_zeros(self, group: ProxGroup) -> bool:
        return _may_owe(group, group["prox"].gone(group.params).cpu())

    def hold_mask(self, group: ProxGroup) -> None:
        group["prox"].zero_([p if p.requires_grad else None for p in group.params], self._gone)

    def _own_costs(self, group: ProxGroup) -> Tensor:
        names, coupled = group["param_names"], group["prox"]

        def scores(position: int) -> Tensor | None:
            p = group.params[position]
            if p.ndim < 2 or not p.requires_grad:
                return None
            # The slices that are gone hold zeros, whose scores must not count for other units.
            is_left = torch.ones(p.shape, dtype=torch.bool, device=p.device)
            coupled.zero_([is_left if p is q else None for q in group.params], self._gone)
            return own_scores(self.importance, names[position], p, ~is_left)

        return F.pad(coupled.summed_scores(scores), (0, 1))

    def _remove_more_(self, group: ProxGroup) -> None:
        gone, coupled = self._gone.cpu(), group["prox"]
        with self.with_gradients():
            costs = _costs(group, gone) if self.importance is None else self._own_costs(group)
        for slices in coupled.slices:
            if slices.role != "follows" and not group.params[slices.position].requires_grad:
                costs[slices.unit_at] = torch.inf
        after = coupled.extended(gone, costs[:-1], group.progress.last_strength)
        for p, slices in _readers(group):
            weight, gram, live = _live_part(group, slices, gone)
            if (removed := _flags(after, slices)[live]).any():
                full = whole(p).detach().clone()
                inputs_last = full.movedim(slices.dim, -1)
                new = refitted(weight, gram, removed.to(weight.device)).to(full)
                inputs_last[..., live] = new.view(*inputs_last.shape[:-1], -1)
                write_whole_(p, full)
        self._gone = after.to(self._gone.device)
        self.hold_mask(group)


def _costs(group: ProxGroup, gone: Tensor) -> Tensor:
    """Of removing each unit. A last entry collects the slices that belong to no unit."""
    costs = gone.new_zeros(len(gone) + 1, dtype=torch.float64)
    for _, slices in _readers(group):
        weight, gram, live = _live_part(group, slices, gone)
        units = torch.from_numpy(slices.unit_at)[live]
        found = removal_costs(weight, gram, units.to(weight.device)).cpu()
        # Both the Gram matrix and the cost are sums over the outputs, so one sum is divided out.
        costs.index_add_(0, units % len(costs), found.nan_to_num() / len(weight))
    # The cost sees only the present loss. Under SGD, large units also recover more.
    if group["weighs_size"]:
        costs[:-1] *= group["prox"].squared_norms(group.params).cpu()
    return costs


def _period(group: ProxGroup) -> int:
    return max(group.progress.ramp[1] // _ROUNDS, 1)


def _surpluses(group: ProxGroup, flags: Tensor) -> list[int]:
    """For each set, how many more units are gone than are due."""
    gone, strength = flags.cpu().numpy(), group.progress.last_strength
    return [gone[units].sum() - due for units, due in group["prox"].due(strength)]


def _may_owe(group: ProxGroup, gone: Tensor) -> bool:
    """Whether any set is still short of its final count."""
    return has_values(gone) and any(gone[units].sum() < due for units, due in group["prox"].due(1))


def _readers(group: ProxGroup) -> list[tuple[Tensor, Slices]]:
    return [(group.params[s.position], s) for s in group["prox"].slices if s.role == "reads"]


def _live_part(group: ProxGroup, slices: Slices, gone: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The weight and Gram matrix of the remaining inputs, in float64, and their mask."""
    p = group.params[slices.position]
    live, device = ~_flags(gone, slices), p.device if has_float64(p) else "cpu"
    gram = _gram(group, slices).to(device)[live].double()
    weight = _rows(whole(p).detach(), slices.dim).to(device)[:, live].double()
    return weight, gram[:, live] if gram.ndim == 2 else gram, live


def _gram(group: ProxGroup, slices: Slices) -> Tensor:
    p = group.params[slices.position]
    width, entries = p.shape[slices.dim], group.state[p]
    is_full = width <= _WIDEST_GRAM or width**2 <= _GRAM_PER_WEIGHT * p.numel()
    like = {"dtype": working_dtype(p.dtype), "device": p.device}
    if GRAM not in entries or entries[GRAM].is_meta != p.is_meta:
        entries[GRAM] = torch.zeros([width] * (1 + (is_full and slices.mixes)), **like)  # type: ignore[call-overload]
    entries[GRAM] = entries[GRAM].to(**like)
    return entries[GRAM]


def _rows(x: Tensor, input_dim: int) -> Tensor:
    """One row for each output and tap."""
    return x.movedim(input_dim, -1).reshape(-1, x.shape[input_dim])


def _flags(gone: Tensor, slices: Slices) -> Tensor:
    return torch.cat([gone, gone.new_zeros(1)])[slices.unit_at]
