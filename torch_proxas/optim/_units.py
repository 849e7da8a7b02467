"""The engine under `Channels` and `Heads`: remove whole units in rounds, and refit their readers.

A weight's gradient is a sum of outer products with the layer's inputs, so its Gram matrix
estimates their second moment. That needs no hook on the model, and is the same on every rank.
There is no stored mask: a unit is gone if the model holds zeros for it.
"""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from .._late import LateReader
from .._tensors import Step, has_values, on_host, whole, widened, working_dtype, write_whole_
from ..prox._coupled import Coupled, Slices
from ..prox._operand import Operand
from ._buffers import GRAM
from ._group import ProxGroup
from ._refit import refitted, removal_costs

_ROUNDS = 12
# Gradients count from this many steps before a round, and fade by this factor in each.
_WINDOW, _FADING = 16, 0.95
# A wider layer keeps only the diagonal, unless the whole would be small beside its weight.
_WIDEST_GRAM, _GRAM_PER_WEIGHT = 4096, 4
_reader = LateReader()


class UnitGroup(ProxGroup):
    ranks_by_size = False

    @property
    def _coupled(self) -> Coupled:
        return self["prox"]

    def check(self) -> None:
        for slices in self._coupled.slices:
            if self.params[slices.position].shape[slices.dim] != len(slices.unit_at):
                raise RuntimeError(
                    f"{self.name_of(slices.position)} was resized after sparsify; load first, "
                    "then build the optimizer and call sparsify"
                )

    def allocate(self, *names: str) -> None:
        super().allocate(*names)
        for p, slices in self._readers():
            self._gram(p, slices)

    def stored_buffers(self) -> Iterator[tuple[Tensor, str, Tensor]]:
        for p, slices in self._readers():
            yield p, GRAM, self._gram(p, slices)

    def follow_model(self) -> None:
        self._gone = self._coupled.gone(self.params)

    def observe_gradients(self) -> None:
        position, length = self.ramp
        if position > length or (length - position) % self._period >= _WINDOW:
            return
        for p, slices in self._readers():
            if p.grad is not None:
                rows, gram = _rows(widened(whole(p.grad)), slices.dim), self._gram(p, slices)
                with torch.autocast(p.device.type, enabled=False):
                    new = rows.T @ rows if gram.ndim == 2 else rows.square().sum(dim=0)
                # A step that overflowed is skipped by its scaler, and must not count here.
                gram.mul_(_FADING).add_(new.where(new.isfinite().all(), 0))

    def project(self, weights: Operand, step: Step | None) -> None:
        self.hold_mask()
        position, length = self.ramp
        if position <= length + 1:
            is_due = (length - position + 1) % self._period == 0
        elif is_due := on_host(self._gone) or self.steps_taken % _WINDOW == 0:
            # Dense weights may have been loaded since.
            seen = _reader.read(self.params[0], self._gone)
            is_due = seen is not None and min(self._surpluses(seen)) < 0
        if is_due and has_values(self._gone):
            if min(self._surpluses(self._gone)) < 0:
                self._remove_more()
            if position == length + 1 and any(self._surpluses(self._gone)):
                warnings.warn(
                    f"the ramp has ended, but not every layer is at {self._coupled!r}: one is "
                    "frozen, or had lost more already. Thaw it, or raise the target",
                    stacklevel=2,
                )
        torch.clear_autocast_cache()

    def hold_mask(self) -> None:
        self._coupled.zero_([p if p.requires_grad else None for p in self.params], self._gone)

    @property
    def _period(self) -> int:
        return max(self.ramp[1] // _ROUNDS, 1)

    def _surpluses(self, flags: Tensor) -> list[int]:
        """For each set, how many more units are gone than are due."""
        gone = flags.cpu().numpy()
        return [gone[units].sum() - due for units, due in self._coupled.due(self.last_strength)]

    def _remove_more(self) -> None:
        gone = self._gone.cpu()
        costs = gone.new_zeros(len(gone) + 1, dtype=torch.float64)
        for p, slices in self._readers():
            weight, gram, live = self._live_part(p, slices, gone)
            units = torch.from_numpy(slices.unit_at)[live]
            found = removal_costs(weight, gram, units.to(weight.device)).cpu()
            # Each output adds to the Gram matrix, and again to the cost.
            costs.index_add_(0, units % len(costs), found.nan_to_num() / len(weight))
        # The cost sees only the present loss. Under SGD, large units also recover more.
        if self._entries.get("weighs_size"):
            costs[:-1] *= self._coupled.squared_norms(self.params).cpu()
        for slices in self._coupled.slices:
            if slices.role != "follows" and not self.params[slices.position].requires_grad:
                costs[slices.unit_at] = torch.inf
        after = self._coupled.extended(gone, costs[:-1], self.last_strength)
        for p, slices in self._readers():
            weight, gram, live = self._live_part(p, slices, gone)
            if (removed := _flags(after, slices)[live]).any():
                full = whole(p).detach().clone()
                inputs_last = full.movedim(slices.dim, -1)
                new = refitted(weight, gram, removed.to(weight.device)).to(full)
                inputs_last[..., live] = new.view(*inputs_last.shape[:-1], -1)
                write_whole_(p, full)
        self._gone = after.to(self._gone.device)
        self.hold_mask()

    def _readers(self) -> Iterator[tuple[Tensor, Slices]]:
        for slices in self._coupled.slices:
            if slices.role == "reads":
                yield self.params[slices.position], slices

    def _live_part(self, p: Tensor, slices: Slices, gone: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The weight and Gram matrix of the remaining inputs, in float64, and their mask."""
        live, device = ~_flags(gone, slices), "cpu" if p.is_mps else p.device
        gram = self._gram(p, slices).to(device)[live].double()
        weight = _rows(whole(p).detach(), slices.dim).to(device)[:, live].double()
        return weight, gram[:, live] if gram.ndim == 2 else gram, live

    def _gram(self, p: Tensor, slices: Slices) -> Tensor:
        width, entries = p.shape[slices.dim], self.state[p]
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
