"""Share a target's zeros out among the sites, so that sensitive sites get somewhat fewer."""

from typing import NamedTuple

import numpy as np
import torch

from ..._core._tensors import widened
from ...prox._constraints import NM, Sparsity
from ...prox._select._ranking import zeros_at_target
from .._model._survey import Entry
from ._first_pass import Facts
from ._sites import Site, rows_at

# A site's odds of keeping a weight grow as this power of its price, up to this factor.
_POWER, _MOST_ODDS = 0.5, 3.0
_SAMPLE = 1 << 16


class _Stock(NamedTuple):
    size: int
    zeros: int
    # An estimate of the loss from one more zero, at the target's share. NaN if it is unknown.
    price: float


def quotas(
    prox: Sparsity | NM, pool: dict[Site, Entry], facts: dict[Site, Facts]
) -> dict[Site, int]:
    """Numbers of zeros that add up to the target. No site is emptied, or loses a zero."""
    share = zeros_at_target(prox, _SAMPLE) / _SAMPLE
    stocks = [_stock(site, entry, facts.get(site), share) for site, entry in pool.items()]
    sizes, zeros, prices = map(np.array, zip(*stocks, strict=True))
    goal, is_known, leanings = zeros_at_target(prox, int(sizes.sum())), prices > 0, 0 * sizes
    if is_known.any():
        logs = np.log(np.where(is_known, prices, 1))
        logs = is_known * (logs - np.average(logs, weights=sizes * is_known))
        leanings = np.clip(_POWER * logs, -np.log(_MOST_ODDS), np.log(_MOST_ODDS))

    def counts(level: float) -> np.ndarray:
        return np.maximum(np.minimum(sizes / (1 + np.exp(leanings - level)), sizes - 1), zeros)

    low, high = -50.0, 50.0
    for _ in range(64):
        middle = (low + high) / 2
        low, high = (middle, high) if counts(middle).sum() < goal else (low, middle)
    whole = np.floor(exact := counts(high)).astype(np.int64)
    missing = min(max(goal - whole.sum(), 0), np.count_nonzero(exact > whole))
    whole[np.argsort(whole - exact, kind="stable")[:missing]] += 1
    return dict(zip(pool, whole.tolist(), strict=True))


def _stock(site: Site, entry: Entry, facts: Facts | None, share: float) -> _Stock:
    rows = rows_at(entry.param.detach(), entry, site)
    stock = _Stock(rows.numel(), int((rows == 0).sum()), np.nan)
    if facts is None or facts.metric is None:
        return stock
    step = -(-rows.numel() // _SAMPLE)
    outputs = facts.metric.diagonal(dim1=1, dim2=2).flatten()[: len(rows) : step, None]
    losses = widened(rows[::step].cpu()).square() * outputs * facts.spreads()
    return stock._replace(price=float(torch.quantile(losses.flatten(), share)))
