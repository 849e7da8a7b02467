"""Run the dense or the pruned model up to the layers whose turn it is.

Parts that hold no unsolved weight answer from a cache, so the time grows only with the depth. The
cache keeps just the results that a later part needs. Zeros stand in for the others. Within
the part whose turn it is, finished products answer from a cache too, as far as a budget allows.
"""

import contextlib
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from ._first_pass import Record
from ._joins import Trails
from ._runner import Finished, Observer, Runner
from ._sites import Site, Use


class Stage(NamedTuple):
    """Sites that are solved together, as none depends on another."""

    sites: set[Site]
    # Those of them whose result joins a residual stream, and the sites of all later stages.
    joining: set[Site]
    later: set[Site]


class Budget:
    """The bytes that all replays together may still spend on finished products."""

    bytes_left = 1 << 29


class _Blank(NamedTuple):
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


class _Answer(NamedTuple):
    part: str
    # The leaves of the result: each a tensor and its device, a `_Blank`, or any other value.
    leaves: list[Any]
    layout: Any


class _Kept(NamedTuple):
    values: Tensor
    device: torch.device


class Replay(Observer):
    """Of one batch, in one of the two models."""

    def __init__(
        self, runner: Runner, batch: Any, seed: int, record: Record, budget: Budget, *, dense: bool
    ) -> None:
        self._runner, self._batch, self._seed, self.record = runner, batch, seed, record
        self._is_dense, self._budget = dense, budget
        self._answers: list[_Answer] = []
        # The results of the finished products in the first part that has no answer yet.
        self._products: list[Tensor] = []
        self.may_skip = True

    def stop_skipping(self) -> None:
        self._answers, self.may_skip = [], False
        self._forget_products()

    def run(
        self,
        stage: Stage,
        on_use: Callable[[Use, Tensor], None],
        on_join: Callable[[Site, Tensor], None],
    ) -> None:
        self._stage, self._on_use, self._on_join = stage, on_use, on_join
        seen = {site: len(self.record.sightings.get(site, ())) for site in stage.sites}
        self._left = Counter({site: n * (1 + (site in stage.joining)) for site, n in seen.items()})
        self._last_call = max(self.record.last_calls.get(site, -1) for site in stage.sites)
        self._calls, self._is_settled, self._trails = 0, self.may_skip, Trails()
        self._zeros: dict[_Blank, Tensor] = {}
        self._products_met, self._is_inside = 0, False
        try:
            with contextlib.suppress(Finished):
                if self._last_call >= 0:
                    self._runner.run(self._batch, self._seed, self, dense=self._is_dense)
        finally:
            del self._zeros, self._trails, self._on_use, self._on_join
        for number, answer in enumerate(self._answers):
            for place, leaf in enumerate(answer.leaves):
                is_needed = self.record.needed_until.get((number, place), -1) >= len(self._answers)
                if isinstance(leaf, _Kept) and leaf.values.is_floating_point() and not is_needed:
                    answer.leaves[place] = _Blank(leaf.values.shape, leaf.values.dtype, leaf.device)

    def part(self, name: str, arguments: Any, run: Callable[[], Any]) -> Any:
        number, self._calls = self._calls, self._calls + 1
        if number < len(self._answers):
            answer = self._answers[number]
            if answer.part != name:
                raise RuntimeError(f"the model called {name} where it had called {answer.part}")
            return tree_unflatten(list(map(self._restored, answer.leaves)), answer.layout)
        if number > self._last_call:
            raise Finished
        self._is_inside = number == len(self._answers)
        result, self._is_inside = run(), False
        if self._is_settled:
            leaves, layout = tree_flatten(result)
            self._answers.append(_Answer(name, list(map(self._kept, leaves)), layout))
            self._forget_products()
        return result

    def operation(self, operation: Any, args: Any, uses: list[Use], run: Callable[[], Any]) -> Any:
        stage = self._stage
        for join in self._trails.joins(operation, args) if stage.joining else ():
            self._on_join(join.use.site, join.stream())
            self._count(join.use.site)
        own = [use for use in uses if use.site in stage.sites]
        if own or any(use.site in stage.later for use in uses):
            self._is_settled = False
        is_final = self._is_settled or (self._is_dense and self.may_skip)
        result = self._product(run) if uses and is_final and self._is_inside else run()
        if stage.joining:
            self._trails.follow(operation, args, result)
        for use in own:
            self._on_use(use, use.rows(result))
            if use.site in stage.joining:
                self._trails.start(use, result)
        self._count(*(use.site for use in own))
        return result

    def _product(self, run: Callable[[], Tensor]) -> Tensor:
        number, self._products_met = self._products_met, self._products_met + 1
        if number < len(self._products):
            return self._products[number].clone()
        result = run()
        if number == len(self._products) and result.nbytes <= self._budget.bytes_left:
            self._budget.bytes_left -= result.nbytes
            self._products.append(result.clone())
        return result

    def _forget_products(self) -> None:
        self._budget.bytes_left += sum(x.nbytes for x in self._products)
        self._products, self._products_met = [], 0

    def _count(self, *sites: Site) -> None:
        self._left.subtract(sites)
        if sites and max(self._left.values()) <= 0:
            raise Finished

    def _kept(self, leaf: Any) -> Any:
        if not isinstance(leaf, Tensor):
            return leaf
        return _Kept(leaf.to("cpu" if self._runner.visits else leaf.device, copy=True), leaf.device)

    def _restored(self, leaf: Any) -> Any:
        if isinstance(leaf, _Kept):
            # The code that follows may write to it.
            return leaf.values.to(leaf.device, copy=True)
        if isinstance(leaf, _Blank) and leaf not in self._zeros:
            self._zeros[leaf] = torch.zeros(leaf.shape, dtype=leaf.dtype, device=leaf.device)
        return self._zeros[leaf] if isinstance(leaf, _Blank) else leaf
