"""One pass over the dense model: in which order its weights run, and which outputs matter.

It also notes how long each part's results are needed, so that later runs can skip finished parts.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..._core._tensors import widened
from .._coupling._rules import name_of
from .._model._access import memory_of
from ._batches import size_of, tokens_of
from ._calls import Output
from ._joins import Trails
from ._runner import Finished, Observer, Runner
from ._sites import Site, Use

# G is kept in diagonal blocks of at most this size, which so many positions estimate well.
_BLOCK, _ENOUGH_POSITIONS = 256, 4096
# Logits are turned into directions this many at a time, which stay in the processor's cache.
_CHUNK = 1 << 18
_READS_VALUES = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2")
# One result of a part: the number of the call, and the result's place among its tensors.
Result = tuple[int, int]


@dataclass
class Facts:
    """What the pass found out about one site."""

    # The number of the call of a part in which it first runs, and the most sites that lead to it.
    order: tuple[int, int]
    # The second moment of the gradients at its outputs, as diagonal blocks, summed over positions.
    metric: Tensor | None = None
    # For each input, three sums over the positions: of 1, of its value, and of its square.
    powers: Tensor | None = None
    joins_stream: bool = False

    def spreads(self) -> Tensor:
        """The variance of each input, and a little of its mean square."""
        assert self.powers is not None
        _, mean, square = self.powers / self.powers[0].clamp(min=1)
        return square - 0.99 * mean.square()


class Sighting(NamedTuple):
    """One use of a site, in one batch."""

    rows: int
    # The result's norm, by which a later run can tell that it got the same, and by what share
    # rounding may change it.
    checksum: float
    tolerance: float
    # A bit for each row: whether an output depends on it, if that is known. Small tensors that
    # outlive a batch would keep the allocator from reusing the batch's memory.
    matters: bytes | None


@dataclass
class Record:
    """What the pass found out about one batch."""

    sightings: dict[Site, list[Sighting]] = field(default_factory=lambda: defaultdict(list))
    # For each site, the number of the call during or before which it last runs.
    last_calls: dict[Site, int] = field(default_factory=dict)
    # For each result, the number of the last call that needs it.
    needed_until: dict[Result, float] = field(default_factory=dict)


class FirstPass:
    def __init__(self, runner: Runner, *, may_shorten: bool) -> None:
        self._runner, self.facts = runner, dict[Site, Facts]()
        # The parts that run only after the last site, once G needs no more examples.
        self._tail: set[str] | None = None
        self._may_shorten = may_shorten and runner.knows_inputs

    def over(self, batch: Any, seed: int) -> Record:
        """Adds to `facts`."""
        trace = _Trace(self.facts, self._tail)
        if self._tail is not None:
            with contextlib.suppress(Finished):
                self._runner.run(batch, seed, trace, dense=True)
            return trace.record
        with torch.enable_grad(), self._runner.placement.saving_weights_by_reference():
            outputs = self._runner.run(batch, seed, trace, dense=True)
            trace.note_edges()
        _backward(outputs, trace, self.facts, seed)
        # Gradients also show which rows matter. Where each token has logits, all do.
        shape = size_of(batch), tokens_of(batch)
        self._may_shorten &= all(kind and x.shape[:-1] == shape for x, kind in outputs)
        counts = [own.powers[0, 0] for own in self.facts.values() if own.powers is not None]
        if self._may_shorten and min(counts, default=0) >= _ENOUGH_POSITIONS:
            self._tail = trace.last_parts()
        return trace.record


def _backward(outputs: list[Output], trace: "_Trace", facts: dict[Site, Facts], seed: int) -> None:
    # A logit of minus infinity only rules a class out.
    if not all((x.amax(-1) if is_logits else x).isfinite().all() for x, is_logits in outputs):
        raise ValueError(
            "the dense model's outputs on the examples are not finite; check its weights and the "
            "inputs, and if the model is in float16, try bfloat16 or float32. If they are so on "
            "purpose, return only the finite ones from forward="
        )
    outputs = [output for output in outputs if output.values.requires_grad]
    if outputs and trace.edges:
        generator = np.random.default_rng(seed)
        directions = [_direction(output, generator) for output in outputs]
        values, edges = [x for x, _ in outputs], [edge for edge, _ in trace.edges]
        gradients = torch.autograd.grad(values, edges, directions, allow_unused=True)
        for gradient, (_, uses) in zip(gradients, trace.edges, strict=True):
            for site, number, rows in uses if gradient is not None else ():
                matters = _add_gradients_(facts[site], widened(rows(gradient)))
                sightings = trace.record.sightings[site]
                sightings[number] = sightings[number]._replace(matters=matters)


def checksum_of(rows: Tensor) -> float:
    return float(torch.linalg.vector_norm(widened(rows)))


@torch.no_grad()
def _direction(output: Output, generator: np.random.Generator) -> Tensor:
    """A random gradient at the outputs. For logits it has the covariance that it would have for
    a label drawn from them, but less noise."""
    x = output.values
    bits = np.unpackbits(generator.integers(256, size=-(-x.numel() // 8), dtype=np.uint8))
    signs = torch.from_numpy(bits[: x.numel()]).view(torch.int8).to(x.device)
    direction = signs.mul_(2).sub_(1).view(x.shape).to(x.dtype)
    if output.is_logits:
        rows = max(_CHUNK // x.shape[-1], 1)
        parts = (y.flatten(0, -2).split(rows) for y in (x, direction))
        for logits, own in zip(*parts, strict=True):
            chances = widened(logits).softmax(dim=-1)
            scaled = chances.sqrt().mul_(own)
            own.copy_(scaled.sub_(chances.mul_(scaled.sum(dim=-1, keepdim=True))))
    return direction


def _add_gradients_(facts: Facts, gradients: Tensor) -> bytes | None:
    """Returns the rows that have a gradient, unless the gradients tell nothing."""
    if not (sizes := gradients.abs().amax(dim=1)).isfinite().all() or not sizes.any():
        return None
    count = math.ceil(gradients.shape[1] / _BLOCK)
    padded = F.pad(gradients, (0, -gradients.shape[1] % count))
    blocks = padded.unflatten(1, (count, -1)).transpose(0, 1)
    moment = (blocks.mT @ blocks).cpu()
    facts.metric = moment if facts.metric is None else facts.metric.add_(moment)
    return np.packbits((sizes > 0).cpu().numpy()).tobytes()


class _Trace(Observer):
    def __init__(self, facts: dict[Site, Facts], tail: set[str] | None) -> None:
        """With a `tail`, no backward pass follows, and the run ends before any part in it."""
        self.record, self._facts, self._names = Record(), facts, list[str]()
        self._tail, self._has_gradients = tail or set(), tail is None
        self._calls, self._is_inside, self._trails = 0, False, Trails()
        # For the memory of each tensor: the most sites that lead to it, and the results of parts
        # from which the code between the parts has made it.
        self._depths: dict[int, int] = {}
        self._sources: dict[int, frozenset[Result]] = {}
        self._pending: list[tuple[Tensor, list[Any]]] = []
        self.edges: list[tuple[Any, list[Any]]] = []

    def note_edges(self) -> None:
        """A result has its place in the graph only once its operation has returned."""
        ready = [(x, uses) for x, uses in self._pending if x.grad_fn is not None]
        self.edges += [(torch.autograd.graph.get_gradient_edge(x), uses) for x, uses in ready]
        self._pending = [pair for pair in self._pending[-2:] if pair[0].grad_fn is None]

    def last_parts(self) -> set[str]:
        """Those that ran only after the last site."""
        end = max(self.record.last_calls.values(), default=self._calls) + 1
        return set(self._names[end:]) - set(self._names[:end])

    def part(self, name: str, arguments: Any, run: Callable[[], Any]) -> Any:
        if name in self._tail:
            raise Finished
        self._names.append(name)
        self._need(_memories(arguments), self._calls)
        self._is_inside = True
        result = run()
        self._sources.update(dict.fromkeys(_memories(result), frozenset()))
        for place, x in enumerate(tree_leaves(result)):
            if isinstance(x, Tensor):
                self._sources[memory_of(x)] |= {(self._calls, place)}
        self._calls, self._is_inside = self._calls + 1, False
        return result

    def operation(self, operation: Any, args: Any, uses: list[Use], run: Callable[[], Any]) -> Any:
        self.note_edges()
        if joins := self._trails.joins(operation, args):
            # If two layers meet in a sum, only the later may correct it, or both would.
            last = max((join.use.site for join in joins), key=lambda site: self._facts[site].order)
            self._facts[last].joins_stream = True
        inputs, result = _memories(args), run()
        self._trails.follow(operation, args, result)
        depth = max([self._depths.get(key, 0) for key in inputs], default=0) + bool(uses)
        sources = frozenset[Result]()
        if self._is_inside or uses:
            self._need(inputs, self._calls)
        elif name_of(operation) in _READS_VALUES:
            self._need(inputs, math.inf)
        else:
            sources = sources.union(*(self._sources.get(key, ()) for key in inputs))
        for key in _memories(result):
            is_input = key in inputs and self._is_inside
            self._depths[key] = depth
            self._sources[key] = self._sources.get(key, sources) if is_input else sources
        sighted = [self._sighted(use, result, depth) for use in uses]
        if uses and self._has_gradients:
            self._pending.append((result, sighted))
        if len(uses) == 1:
            self._trails.start(uses[0], result)
        return result

    def _sighted(self, use: Use, result: Tensor, depth: int) -> tuple[Site, int, Any]:
        facts = self._facts.setdefault(use.site, Facts((self._calls, depth)))
        sightings = self.record.sightings[use.site]
        rows, tolerance = use.rows(result), max(torch.finfo(result.dtype).eps, 1e-4)
        sightings.append(Sighting(len(rows), checksum_of(rows), tolerance, None))
        self.record.last_calls[use.site] = self._calls
        x = widened(use.inputs())
        powers = torch.stack([x.new_full(x.shape[1:], len(x)), x.sum(dim=0), x.square().sum(dim=0)])
        facts.powers = powers.cpu() if facts.powers is None else facts.powers.add_(powers.cpu())
        return use.site, len(sightings) - 1, use.rows

    def _need(self, memories: list[int], until: float) -> None:
        needed = self.record.needed_until
        for result in (result for key in memories for result in self._sources.get(key, ())):
            needed[result] = max(needed.get(result, 0), until)


def _memories(value: Any) -> list[int]:
    return [memory_of(x) for x in tree_leaves(value) if isinstance(x, Tensor)]
