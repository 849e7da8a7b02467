"""The prox engine: what happens to one parameter group in a step, whoever moves its weights."""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._checks import real, share
from .._marks import INPUT_DIM
from .._packs import add_all_
from .._refusals import refuse_flat_shards
from .._tensors import Step, on_host
from ..prox._base import Penalty, as_penalty
from ..prox._operand import Operand
from ..prox._separable import Separable
from . import _latent
from ._buffers import State, buffer
from ._progress import Entries, Progress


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


class ProxGroup(Progress):
    """A view of a group's dict and of its parameters' state.

    A step is `check`, `follow_model`, `open`, a move of the weights that `open` gave, `project`
    and `sign`. Only `check` can refuse, and it changes nothing.
    """

    # Whether the penalty's own prox would choose the zeros that this engine does.
    ranks_by_size = True

    def __init__(self, entries: Entries, state: State, index: int) -> None:
        super().__init__(entries)
        self.state, self.index = state, index
        self._marks: str | None = None

    def as_last_stepped(self) -> "ProxGroup":
        """The same group, deaf to any freezing or thawing since its last step."""
        view = copy.copy(self)
        view._marks = self["covered"] if len(self["covered"]) == len(self.params) else None
        return view

    def __getitem__(self, option: str) -> Any:
        return self._entries[option]

    @property
    def params(self) -> list[Tensor]:
        return self._entries["params"]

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

    @property
    def latent_buffers(self) -> list[str]:
        """The parameter-sized buffers that go with latent weights."""
        if not self["latent"]:
            return []
        return ["latent", "step_sum"] if self._entries.get("per_coordinate") else ["latent"]

    def name_of(self, position: int) -> str:
        if "param_names" in self._entries:
            return f"parameter {self['param_names'][position]!r}"
        return f"parameter {position} of group {self.index}"

    def start(self, beside: Progress | None = None) -> None:
        """Check a new group's options and give it its counters."""
        self._entries.update(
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
        super().start(beside)

    def check(self) -> None:
        """Refuse a prox that does not fit. Users may swap it, or thaw weights, between steps."""
        penalty = self.penalty
        if penalty is None or isinstance(penalty, Separable):
            return
        if self["fused"]:
            raise ValueError(
                f"fused=True needs a built-in elementwise penalty; drop it for {penalty!r}"
            )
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

    def allocate(self, *names: str) -> None:
        """Make these buffers and the latent ones: distributed checkpoint loads only in place."""
        for p in self.params:
            self.state.setdefault(p, {})
        for p in itertools.filterfalse(is_lazy, self.trainable):
            if self["latent"]:
                _latent.allocate(self.state, p)
            for name in (*names, *self.latent_buffers):
                buffer(self.state, p, name)

    def stored_buffers(self) -> Iterator[tuple[Tensor, str, Tensor]]:
        """Each tensor of the state that a checkpoint keeps with its parameter, and its name."""
        if self["latent"]:
            self.allocate()
            for p, name in itertools.product(self.trainable, self.latent_buffers):
                yield p, name, buffer(self.state, p, name)

    def observe_gradients(self) -> None:
        """Called once a step has its gradients."""

    def hold_mask(self) -> None:
        """Called after a move that is not a step, and that no `project` follows."""

    def follow_model(self) -> None:
        """Drop the latent weights of whatever was overwritten or frozen since the last step."""
        if not self["latent"] or not (params := self.trainable):
            return
        chosen = _latent.overwritten(self.state, params)
        if self.needs_step:
            # The sum of steps must start again too, and the whole group shares it.
            kept = ~chosen.any()
            self.scale_step_sum(float(kept) if on_host(kept) else kept.to(_sum_dtype(params)))
            chosen = (~kept).expand_as(chosen)
        self.restart(params, chosen)

    def restart(self, params: list[Tensor], chosen: Tensor) -> None:
        _latent.restart_(self.state, params, chosen)

    def step_scales(self) -> list[Tensor] | None:
        """For each trainable parameter, a factor on each element's step, if they differ."""
        return None

    def open(self, params: list[Tensor]) -> Operand:
        """Its `sources` are the weights that a step moves: the dense ones, if latent."""
        if not self["latent"]:
            return self.operand(params, params)
        dense = [buffer(self.state, p, "latent") for p in params]
        add_all_(dense, params)
        return self.operand(params, params, dense)

    def project(self, weights: Operand, step: Step | None) -> None:
        """Give the model the prox of what `open` gave; without a step, just that."""
        penalty = self.penalty
        try:
            if step is None or penalty is None or not weights.targets:
                weights.pass_through_()
            elif self["fused"] and isinstance(penalty, Separable):
                penalty._apply_fused_(weights, step, self.last_strength)
            else:
                penalty._apply_(weights, step, self.last_strength)
        finally:
            if self["latent"]:
                add_all_(weights.sources, weights.targets, alpha=-1)
        # An enclosing autocast would go on using its casts of the old weights.
        torch.clear_autocast_cache()

    def sign(self) -> None:
        """Note the model's weights, so that `follow_model` can tell a later write."""
        if self["latent"]:
            params = self.trainable
            ids = set(map(id, params))
            _latent.sign_(self.state, params, [p for p in self.params if id(p) not in ids])

    def _input_dims(self) -> dict[int, int | None]:
        if self["input_dims"] is None:
            return {}
        dims = _input_dims(self.params) or self["input_dims"]
        return dict(zip(map(id, self.params), dims, strict=False))


def _input_dims(params: list[Tensor]) -> list[int | None] | None:
    dims = [vars(p).get(INPUT_DIM) for p in params]
    return dims if any(dim is not None for dim in dims) else None


def _sum_dtype(params: list[Tensor]) -> torch.dtype:
    """A long sum of small steps wants float64, which Apple's devices lack."""
    return torch.float32 if params[0].is_mps else torch.float64
