"""Meet `Channels` and `Heads`, by choosing units where they are read.

A set that is read in one stage loses its units there, in rounds, each time those that the others
can best make up for. A set that is read in several must be decided before the first of them. It
loses the units whose inputs carry the least to the outputs.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._core._tensors import widened
from .._coupling._constraint import Coupled
from .._model._survey import Entry
from .._scores._surgeon import refitted, removal_costs
from ._first_pass import Facts
from ._plan import Layout
from ._problem import Problem, times_blocks
from ._sites import Site, rows_at
from ._solver import polished

_ROUNDS, _STEPS_AROUND_ZEROS = 8, 30


class WholeUnits:
    def __init__(
        self,
        prox: Coupled,
        entries: list[Entry],
        layout: Layout,
        facts: dict[Site, Facts],
        changing: Callable[[Tensor], None],
    ) -> None:
        self._prox, self._changing = prox, changing
        self._params = [entry.param for entry in entries]
        self._gone = prox.gone(self._params).cpu()
        self._readers = {
            entries[s.position].name: (entries[s.position], s)
            for s in prox.slices
            if s.role == "reads"
        }
        self._set_of = np.repeat(np.arange(len(prox.quotas)), [size for size, _ in prox.quotas])
        stages = defaultdict(set)
        for number, sites in enumerate(layout.stages):
            for each in self._sets_read_by(sites):
                stages[each].add(number)
        early = [each for each in range(len(prox.quotas)) if len(stages[each]) != 1]
        costs = self._no_costs()
        for site in (site for site in facts if site.name in self._readers):
            costs.index_add_(0, self._units(site) % len(costs), self._saliency(site, facts[site]))
        # Sizes decide where the examples tell nothing.
        sizes = prox.squared_norms(self._params).cpu()
        self._extend_(torch.where(costs[:-1] > 0, costs[:-1], 1e-30 * sizes.double()), early, 1.0)

    def by_magnitude(self, site: Site, dense: Tensor) -> Tensor:
        return dense

    def solve(self, problems: dict[Site, Problem]) -> dict[Site, Tensor]:
        readers = {
            site: problem for site, problem in problems.items() if site.name in self._readers
        }
        due = list(self._prox.due(1.0))
        sets = [
            each
            for each in self._sets_read_by(list(readers))
            if self._gone[due[each][0]].sum() < due[each][1]
        ]
        for number in range(_ROUNDS if sets else 0):
            costs = self._no_costs()
            for site, problem in readers.items():
                units, removed = self._units(site), self._removed(site, problem)
                root = None if problem.metric is None else torch.linalg.cholesky(problem.metric).mT
                weight = times_blocks(root, refitted(problem.best, problem.gram, removed))[
                    :, ~removed
                ]
                live = units.to(weight.device)[~removed]
                found = removal_costs(weight, problem.gram[~removed][:, ~removed], live)
                costs.index_add_(
                    0, live.cpu() % len(costs), found.cpu().double() * problem.positions
                )
            self._extend_(costs[:-1].nan_to_num(), sets, 1 - (1 - (number + 1) / _ROUNDS) ** 2)
        return {site: self._fitted(site, problem) for site, problem in problems.items()}

    def finish_(self) -> None:
        """No layer reads the chosen units now, so zeroing the rest of them changes no output."""
        for p in self._params:
            self._changing(p)
        self._prox.zero_(self._params, self._gone)

    def _fitted(self, site: Site, problem: Problem) -> Tensor:
        removed, support = self._removed(site, problem), problem.dense != 0
        weight = refitted(problem.best, problem.gram, removed) if removed.any() else problem.best
        is_exact = bool(support[:, ~removed].all())
        return (
            weight
            if is_exact
            else polished(problem, weight, support & ~removed, _STEPS_AROUND_ZEROS)
        )

    def _units(self, site: Site) -> Tensor:
        """For each input of a site, the number of its unit, or -1."""
        entry, slices = self._readers[site.name]
        numbers = torch.from_numpy(slices.unit_at).view(
            -1, *[1] * (entry.param.ndim - 1 - slices.dim)
        )
        return rows_at(
            numbers.expand(entry.param.shape), entry, site._replace(stop=site.start + 1)
        )[0]

    def _removed(self, site: Site, problem: Problem) -> Tensor:
        if site.name not in self._readers:
            return problem.gram.new_zeros(len(problem.gram), dtype=torch.bool)
        flags = torch.cat([self._gone, self._gone.new_zeros(1)])
        return flags[self._units(site)].to(problem.gram.device)

    def _sets_read_by(self, sites: list[Site]) -> list[int]:
        units = [self._units(site).numpy() for site in sites if site.name in self._readers]
        return sorted(
            {int(each) for own in units for each in np.unique(self._set_of[own[own >= 0]])}
        )

    def _saliency(self, site: Site, facts: Facts) -> Tensor:
        entry, _ = self._readers[site.name]
        weight = widened(rows_at(entry.param.detach(), entry, site).cpu()).contiguous()
        metric = None if facts.metric is None else facts.metric.to(weight)
        return ((times_blocks(metric, weight) * weight).sum(dim=0) * facts.spreads()).double()

    def _no_costs(self) -> Tensor:
        """The last entry collects the inputs that belong to no unit."""
        return torch.zeros(self._prox.count + 1, dtype=torch.float64, device="cpu")

    def _extend_(self, costs: Tensor, sets: list[int], strength: float) -> None:
        others = torch.from_numpy(~np.isin(self._set_of, sets))
        self._gone = self._prox.extended(self._gone, costs.masked_fill(others, torch.inf), strength)
