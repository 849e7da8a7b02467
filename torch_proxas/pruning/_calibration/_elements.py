"""Meet a share of zeros or an N:M pattern, site by site."""

import functools
import itertools
from collections import defaultdict

from torch import Tensor

from ...prox._constraints import NM, Sparsity
from ...prox._operand import Operand
from ...prox._select._selection import zero_smallest_
from .._model._survey import Entry
from ._first_pass import Facts
from ._plan import Layout
from ._problem import Problem
from ._quotas import quotas
from ._sites import Site
from ._solver import constrained


class Elements:
    """Zeros that the weights already have stay zeros."""

    def __init__(
        self, prox: Sparsity | NM, entries: list[Entry], layout: Layout, facts: dict[Site, Facts]
    ) -> None:
        self._prox, self._quotas = prox, dict[Site, int]()
        named = {entry.name: entry for entry in entries}
        pools: dict[str, dict[Site, Entry]] = defaultdict(dict)
        for site in itertools.chain(*layout.stages, layout.unseen):
            if (entry := named.get(site.name)) is not None:
                pools[site.name if getattr(prox, "per_tensor", False) else ""][site] = entry
        for pool in pools.values():
            self._quotas.update(quotas(prox, pool, facts if isinstance(prox, Sparsity) else {}))

    def by_magnitude(self, site: Site, dense: Tensor) -> Tensor:
        self._project_(site, dense != 0, sparse := dense.clone(), 1.0)
        return sparse

    def solve(self, problems: dict[Site, Problem]) -> dict[Site, Tensor]:
        return {
            site: constrained(problem, functools.partial(self._project_, site, problem.dense != 0))
            for site, problem in problems.items()
        }

    def finish_(self) -> None:
        """Nothing is left to do after the last site."""

    def _project_(self, site: Site, allowed: Tensor, x: Tensor, strength: float) -> None:
        count = round(strength * self._quotas[site])
        x.mul_(allowed)
        if isinstance(self._prox, Sparsity):
            zero_smallest_(Operand([x]), count)
            return
        kept = self._prox.prox(x, 0)
        if strength < 1:
            # On the way there, the smallest of the weights that the pattern drops go first.
            spare = x - kept
            zero_smallest_(Operand([spare]), x.numel() // self._prox.m * self._prox.n + count)
            kept += spare
        x.copy_(kept)
