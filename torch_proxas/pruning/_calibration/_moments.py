"""The sums over the examples that a site's least-squares problem needs."""

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from ..._core._tensors import working_dtype
from ._first_pass import Sighting, checksum_of
from ._replay import Replay, Stage
from ._sites import Site, Use

# xx is computed in strips of this many rows.
_STRIP = 512


class SkipError(RuntimeError):
    """The model gave other results with its finished parts skipped."""


class Moments:
    """x is an input in the pruned model. r is what its output lacks to be the dense model's."""

    def __init__(self, like: Tensor) -> None:
        outputs, inputs = like.shape
        self.xx, self.rx = like.new_zeros(inputs, inputs), like.new_zeros(outputs, inputs)
        self.x, self.r = like.new_zeros(inputs), like.new_zeros(outputs)
        # The number of positions, the sums of r² and of the dense outputs' squares, and the
        # number of batches whose rows in the two models could not be paired.
        self.totals = like.new_zeros(4)

    def add_(self, x: Tensor, y: Tensor, r: Tensor | None) -> None:
        """y holds the dense outputs."""
        # Only the strips on and above the diagonal are computed, which halves the work.
        for start in range(0, x.shape[1], _STRIP):
            strip = slice(start, start + _STRIP)
            self.xx[strip, start:].addmm_(x[:, strip].T, x[:, start:])
        self.x += x.sum(dim=0)
        self.totals[0] += len(x)
        self.totals[2] += y.square().sum()
        if r is None:
            self.totals[3] += 1
        elif r.any():
            self.rx.addmm_(r.T, x)
            self.r += r.sum(dim=0)
            self.totals[1] += r.square().sum()

    def finish_(self) -> None:
        self.xx.copy_(self.xx.triu() + self.xx.triu(1).T)
        if self.totals[3]:
            # An r from only some batches would be biased.
            for x in (self.rx, self.r, self.totals[1]):
                x.zero_()

    def tensors(self) -> list[Tensor]:
        return [self.xx, self.rx, self.x, self.r, self.totals]


class _Seen:
    """What one replay saw of each site: a tensor for each use, and the stream that it joined."""

    def __init__(self, replay: Replay, stage: Stage, *, with_inputs: bool) -> None:
        self.inputs: dict[Site, list[Tensor]] = defaultdict(list)
        self.outputs: dict[Site, list[Tensor]] = defaultdict(list)
        self.streams: dict[Site, Tensor] = {}

        def on_use(use: Use, rows: Tensor) -> None:
            self.outputs[use.site].append(_wide_copy(rows))
            if with_inputs:
                self.inputs[use.site].append(_wide_copy(use.inputs()))

        replay.run(stage, on_use, self.streams.__setitem__)


def gather_(
    moments: dict[Site, Moments], stage: Stage, dense: Replay, pruned: Replay, routed: set[str]
) -> None:
    """Add one batch. The weights in `routed` are experts, whose rows depend on a router."""
    wanted = _Seen(dense, stage, with_inputs=False)
    for site in stage.sites if dense.may_skip else ():
        _check(site, wanted.outputs[site], dense.record.sightings[site])
    found = _Seen(pruned, stage, with_inputs=True)
    for site, outputs in sorted(found.outputs.items()):
        x, y = _joined(found.inputs[site]), _joined(outputs)
        targets, sightings = wanted.outputs[site], dense.record.sightings[site]
        is_paired = (
            list(map(len, outputs)) == list(map(len, targets)) == [s.rows for s in sightings]
        )
        if site.name in routed or not is_paired:
            moments[site].add_(x, y, None)
            continue
        target = _joined(targets)
        if len(targets) == 1 and site in wanted.streams and site in found.streams:
            target, y = target + wanted.streams[site], y + found.streams[site]
        rows = _rows_that_matter(sightings)
        moments[site].add_(x[rows], target[rows], (target - y)[rows])


def _check(site: Site, outputs: list[Tensor], sightings: list[Sighting]) -> None:
    is_equal = len(outputs) == len(sightings) and all(
        math.isclose(checksum_of(rows), sighting.checksum, rel_tol=sighting.tolerance)
        for rows, sighting in zip(outputs, sightings, strict=True)
    )
    if not is_equal:
        raise SkipError(site.name)


def _rows_that_matter(sightings: list[Sighting]) -> Tensor | slice:
    """All of them, if no gradient reached any use of the site."""
    if all(s.matters is None for s in sightings):
        return slice(None)
    bits = [np.frombuffer(s.matters or b"\0", np.uint8) for s in sightings]
    flags = np.concatenate(
        [np.unpackbits(own, count=s.rows) for own, s in zip(bits, sightings, strict=True)]
    )
    return slice(None) if flags.all() else torch.from_numpy(np.flatnonzero(flags))


def _wide_copy(x: Tensor) -> Tensor:
    return x.to(working_dtype(x.dtype), copy=True)


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
