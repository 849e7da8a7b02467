"""Gather what a trace has coupled into sets of like channels."""

import contextlib
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor, nn

from .._model._access import Example
from .._model._sizes import Path
from .._model._survey import Entry, survey
from .._model._trials import training_branches
from ._head_trace import HeadTrace
from ._ledger import Ledger
from ._trace import Trace

Role = Literal["makes", "reads", "follows"]


class Member(NamedTuple):
    """One dimension of a parameter or buffer. Row u of `index` holds the positions of unit u."""

    name: str
    dim: int
    index: np.ndarray  # type: ignore[assignment]
    role: Role


class Size(NamedTuple):
    """A number in a layer, such as `num_heads`, that is proportional to a set's size."""

    layer: str
    path: Path


@dataclass(eq=False)
class CoupledSet:
    """Units that the same tensors share. A unit is a channel, a neuron or a head; or several,
    where a group norm, a grouped convolution or a shared key lets them go only together."""

    members: list[Member] = field(default_factory=list)
    # Why no unit can be removed, if none can.
    obstacle: str | None = None
    # The layers whose own code handles the units, and the numbers that shrink along with them.
    homes: list[str] = field(default_factory=list)
    sizes: list[Size] | None = None
    are_heads: bool = False

    @property
    def size(self) -> int:
        return len(self.members[0].index)

    def having(self, role: Role) -> list[Member]:
        return [member for member in self.members if member.role == role]


class Couplings(NamedTuple):
    sets: list[CoupledSet]
    constants: dict[str, np.ndarray]
    outputs: list[Tensor]
    # For each matrix weight, output and input: whether a non-zero connects the two.
    links: dict[str, np.ndarray]
    may_attend: bool


def matrices_of(model: nn.Module) -> dict[str, Entry]:
    """The weights that mix channels."""
    return {
        entry.name: entry
        for entry in survey(model)
        if entry.matrix and not (entry.matrix.is_embedding or entry.matrix.is_depthwise)
        if entry.is_weight and not entry.obstacle
    }


def find_couplings(model: nn.Module, example: Example) -> Couplings:
    """Call it on a model that is `examined`."""
    matrices = matrices_of(model)
    trace = Trace(model, matrices, Ledger())
    outputs = trace.run(example)
    if matrices.keys() - trace.used:
        # An auxiliary head runs only in training, which may want labels. Layers that stay idle
        # are dealt with by their width.
        with contextlib.suppress(Exception), training_branches(model):
            trace.run(example)
    sets = _sets(trace, matrices)
    idle = _idle_readers(matrices, trace.used)
    made = {entry.width("output") for name, entry in matrices.items() if name in trace.used}
    for found in (found for found in sets if not found.obstacle):
        makers = [matrices[member.name] for member in found.having("makes")]
        if not any(member.name in trace.used for member in found.members):
            found.obstacle = "it does not run on the example inputs"
        elif not found.having("reads") or not makers:
            found.obstacle = f"no known layer {'reads' if makers else 'makes'} them"
        elif all(entry.is_adapter for entry in makers):
            found.obstacle = "they are an adapter's rank"
        elif other := next((name for name in idle if _may_read(idle[name], makers, made)), None):
            found.obstacle = f"{other} may read them, but does not run on the example inputs"
    products = trace.products
    return Couplings(sets, products.constants, outputs, products.links, trace.may_attend)


def traced_heads(model: nn.Module, example: Example) -> list[CoupledSet]:
    """Call it on a model that is `examined`."""
    trace = HeadTrace(model, matrices := matrices_of(model))
    trace.run(example)
    trace.ledger.couple_heads()
    sets = [
        found
        for found in _sets(trace, matrices, sorted(trace.ledger.heads))
        if found.having("makes")
    ]
    for found in sets:
        found.are_heads = True
        if not found.obstacle and not found.having("reads"):
            found.obstacle = "no known layer reads these heads"
    return sets


def _idle_readers(matrices: dict[str, Entry], used: set[str]) -> dict[str, int]:
    """The input widths of the weights that did not run, unless an idle sibling makes that many."""
    widths, made = {}, set()
    for name, entry in matrices.items():
        parent = entry.layer_name.rpartition(".")[0]
        if name not in used:
            if (parent, entry.width("input")) not in made or not parent:
                widths[name] = entry.width("input")
            made.add((parent, entry.width("output")))
    return widths


def _may_read(inputs: int, makers: list[Entry], made: set[int]) -> bool:
    """As they are, flattened, or concatenated with another layer's outputs."""
    return any(
        inputs - (width := entry.width("output")) in {0, *made}
        or (entry.param.ndim > 2 and inputs % width == 0)
        for entry in makers
    )


def _sets(
    trace: Trace, matrices: dict[str, Entry], ids: list[int] | None = None
) -> list[CoupledSet]:
    """All of them, or those that have these ids."""
    roots, blocked, reasons = trace.ledger.resolve()
    dims = [
        (name, dim, roots[axis["id"]])
        for name, axes in trace.axes.items()
        for dim, axis in enumerate(axes)
        if axis is not None
    ]
    # Units are alike if they appear equally often in each dimension: a sum of random keys tells.
    keys = np.random.default_rng(0).integers(2**63, size=len(dims), dtype=np.uint64)
    kinds = (blocked + 1).astype(np.uint64)
    for key, (_, _, units) in zip(keys, dims, strict=True):
        np.add.at(kinds, units, key)
    sets: dict[int, CoupledSet] = defaultdict(CoupledSet)
    for name, dim, units in dims:
        order = np.lexsort((units, kinds[units]))
        for positions in np.split(order, np.flatnonzero(np.diff(kinds[units[order]])) + 1):
            first = units[positions[0]]
            index = positions.reshape(-1, np.count_nonzero(units[positions] == first))
            found = sets[int(kinds[first])]
            found.members.append(Member(name, dim, index, _role(matrices.get(name), dim)))
            found.obstacle = reasons[blocked[first]] if blocked[first] >= 0 else None
    for layer, axes in trace.handled.items():
        seen = [kinds[roots[axis["id"]]] for axis in axes.values()]
        for kind in sets.keys() & set(np.unique(np.concatenate(seen)).tolist() if seen else ()):
            sets[kind].homes.append(layer)
    wanted = sets.keys() if ids is None else set(kinds[roots[ids]].tolist())
    return [
        found
        for kind, found in sets.items()
        if kind in wanted and (found.having("makes") or found.having("reads"))
    ]


def _role(entry: Entry | None, dim: int) -> Role:
    if entry is None or entry.matrix is None or dim not in entry.matrix[:2]:
        return "follows"
    return "reads" if dim == entry.matrix.input_dim else "makes"
