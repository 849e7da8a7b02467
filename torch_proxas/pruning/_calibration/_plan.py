"""Divide the weights into sites, and the sites into the stages in which they are solved."""

from collections import defaultdict
from typing import NamedTuple

import torch

from .._model._survey import Entry
from ._first_pass import Facts
from ._ranks import Team
from ._sites import Site, as_matrices


class Layout(NamedTuple):
    stages: list[list[Site]]
    # The rest of each weight, which took part in no product that the first pass could recognise.
    unseen: list[Site]


def lay_out(weights: list[Entry], facts: dict[Site, Facts]) -> Layout:
    seen, stages, unseen = defaultdict(list), defaultdict(list), []
    for site in sorted(facts, key=lambda site: (site.start, -site.stop)):
        seen[site.name, site.matrix].append(site)
    for entry in weights:
        count, outputs, _ = as_matrices(torch.empty_like(entry.param, device="meta"), entry).shape
        for matrix in range(count):
            done = 0
            # Of sites that overlap, only the first counts.
            for site in seen[entry.name, matrix]:
                if site.start >= done:
                    unseen += [site._replace(start=done, stop=site.start)] * (site.start > done)
                    stages[facts[site].order].append(site)
                    done = site.stop
            unseen += [Site(entry.name, matrix, done, outputs)] * (done < outputs)
    return Layout([stages[order] for order in sorted(stages)], unseen)


def merged(own: dict[Site, Facts], team: Team) -> dict[Site, Facts]:
    """What all ranks found, equal on all."""
    facts: dict[Site, Facts] = {}
    for site, other in (pair for found in team.gathered(own) for pair in found.items()):
        if (first := facts.setdefault(site, other)) is other:
            continue
        first.joins_stream |= other.joins_stream
        for name in ("metric", "powers"):
            parts = [x for x in (getattr(first, name), getattr(other, name)) if x is not None]
            setattr(first, name, sum(parts) if parts else None)
    return facts
