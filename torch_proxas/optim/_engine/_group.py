"""The prox engine: what happens to one parameter group in a step, whoever moves its weights."""

import copy
import itertools
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._core._checks import Entries, real, share
from ..._core._marks import INPUT_DIM
from ..._core._packs import add_all_
from ..._core._refusals import refuse_flat_shards
from ..._core._tensors import Step, has_float64, on_host
from ...prox._base import Penalty, as_penalty
from ...prox._operand import Operand
from ...prox._separable import Separable
from . import _latent
from ._buffers import State, Stored, buffer
from ._progress import Progress


def step_size(lr: Any) -> Step:
    """A checked float, or a 0-d tensor if reading it would stall a device."""
    if isinstance(lr, Tensor) and not on_host(lr):
        return lr.reshape(())
    if isinstance(lr, str) and lr == "auto":
        raise ValueError(
            'lr="auto" is an argument of ProxSARAH_AS and ProxSPIDER_AS, and holds for all their '
            "groups; use one of those, or give lr a number"
        )
    return real("lr", lr)


class ProxGroup:
    """A view of a group's dict and of its parameters' state.

    A step is `check`, `follow_model`, `open`, a move of the weights that `open` gave, `project`
    and `record_weights`. Only `check` can refuse, and it changes nothing. Its `Method` has a say
    in each part.
    """

    def __init__(self, entries: Entries, state: State, index: int, method: Any) -> None:
        self.entries, self.state, self.index = entries, state, index
        self.method, self.progress = method, Progress(entries)
        self._marks: str | None = None

    def as_last_stepped(self) -> "ProxGroup":
        """The group as its last step saw it, whatever was frozen or thawed since."""
        view = copy.copy(self)
        view._marks = self["covered"] if len(self["covered"]) == len(self.params) else None
        return view

    def __getitem__(self, option: str) -> Any:
        return self.entries[option]

    @property
    def params(self) -> list[Tensor]:
        return self.entries["params"]

    @property
    def trainable(self) -> list[Tensor]:
        if self._marks is None:
            return [p for p in self.params if p.requires_grad]
        return [p for p, mark in zip(self.params, self._marks, strict=True) if mark == "1"]

    @property
    def penalty(self) -> Penalty | None:
        return None if self["prox"] is None else as_penalty(self["prox"])

    @property
    def needs_step(self) -> bool:
        """Whether the prox depends on the step size."""
        return self.penalty is not None and not self.penalty._is_constraint

    def name_of(self, position: int) -> str:
        if "param_names" in self.entries:
            return f"parameter {self['param_names'][position]!r}"
        return f"parameter {position} of group {self.index}"

    def start(self, beside: Progress | None = None) -> None:
        """Check a new group's options and give it its counters."""
        self.entries.update(
            pruned_grad_scale=share("pruned_grad_scale", self["pruned_grad_scale"]),
            latent=bool(self["latent"]),
            fused=bool(self["fused"]),
            # A parameter loses its mark when it is copied or replaced.
            input_dims=_input_dims(self.params),
        )
        for position, p in enumerate(self.params):
            if p.requires_grad and not p.is_floating_point():
                raise TypeError(f"{self.name_of(position)} is {p.dtype}; use real weights")
        self.check()
        self.progress.start(beside)

    def check(self) -> None:
        """Refuse a prox that does not fit. Users may swap it, or thaw weights, between steps."""
        self.method.check(self)

    def check_penalty(self) -> None:
        penalty = self.penalty
        if penalty is None or isinstance(penalty, Separable):
            return
        refuse_flat_shards(self.params, repr(penalty))
        if type(penalty)._check is Penalty._check:
            return
        dims = self._input_dims()
        for position, p in enumerate(self.params):
            if p.requires_grad and not is_lazy(p):
                penalty._check(penalty._oriented(p, dims.get(id(p))), self.name_of(position))

    def operand(
        self, params: list[Tensor], targets: list[Tensor], sources: list[Tensor] | None = None
    ) -> Operand:
        """Tensors that are laid out as these parameters, for the penalty."""
        dims = self._input_dims()
        return Operand(targets, sources, [dims.get(id(p)) for p in params] if dims else None)

    def buffers(self, name: str) -> list[Tensor]:
        """For each trainable parameter, the tensor of this name in its state."""
        return [buffer(self.state, p, name) for p in self.trainable]

    def allocate(self, *names: str) -> None:
        """Make these buffers and the latent ones: distributed checkpoint loads only in place."""
        for p in self.params:
            self.state.setdefault(p, {})
        for p in itertools.filterfalse(is_lazy, self.trainable):
            if self["latent"]:
                _latent.allocate(self.state, p)
            for name in (*names, *self._latent_buffers):
                buffer(self.state, p, name)

    def stored_buffers(self) -> list[Stored]:
        """The tensors that a hook's checkpoint keeps with their parameters."""
        self.allocate()
        latent = itertools.product(self.trainable, self._latent_buffers)
        return [(p, n, self.state[p][n]) for p, n in latent if not is_lazy(p)] + self.method.stored(
            self
        )

    def follow_model(self) -> None:
        """Drop the latent weights of whatever was overwritten or frozen since the last step."""
        overwritten = None
        if self["latent"] and (params := self.trainable):
            overwritten = _latent.overwritten(self.state, params, self["fused"])
            if self.needs_step:
                # The whole group shares one sum of steps, so all of it must start again.
                kept = ~overwritten.any()
                factor = float(kept) if on_host(kept) else kept.to(_sum_dtype(params))
                self.progress.scale_step_sum(factor)
                overwritten = (~kept).expand_as(overwritten)
            _latent.restart_(self.state, params, overwritten)
        self.method.before_step(self, overwritten)

    def open(self) -> Operand:
        """Its `sources` are the weights that a step moves: the dense ones, if latent."""
        params = self.trainable
        if not self["latent"] or self.method.holds_mask:
            return self.operand(params, params)
        dense = self.buffers("latent")
        add_all_(dense, params)
        return self.operand(params, params, dense)

    def project(self, weights: Operand, step: Step | None) -> None:
        """Let the method turn what `open` gave into the model's new weights."""
        self.method.project(self, weights, step)
        # An enclosing autocast would go on using its casts of the old weights.
        torch.clear_autocast_cache()

    def record_weights(self) -> None:
        """Take the signatures by which `follow_model` can tell a later write."""
        if self["latent"]:
            params = self.trainable
            ids = set(map(id, params))
            frozen = [p for p in self.params if id(p) not in ids]
            _latent.record_signatures_(self.state, params, frozen, self["fused"])

    @property
    def _latent_buffers(self) -> list[str]:
        if not self["latent"]:
            return []
        return ["latent", "step_sum"] if self.entries.get("per_coordinate") else ["latent"]

    def _input_dims(self) -> dict[int, int | None]:
        if self["input_dims"] is None:
            return {}
        dims = _input_dims(self.params) or self["input_dims"]
        return dict(zip(map(id, self.params), dims, strict=False))


def _input_dims(params: list[Tensor]) -> list[int | None] | None:
    dims = [vars(p).get(INPUT_DIM) for p in params]
    return dims if any(dim is not None for dim in dims) else None


def _sum_dtype(params: list[Tensor]) -> torch.dtype:
    """A long sum of small steps wants float64."""
    return torch.float64 if has_float64(params[0]) else torch.float32
