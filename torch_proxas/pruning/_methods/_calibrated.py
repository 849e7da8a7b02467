"""Pruning from calibration data: each layer in turn is fitted to the dense model's outputs.

A layer sees the inputs of the model as it has been pruned so far, so it also repairs the errors
of the layers before it. `_calibration/_problem.py` states the objective.
"""

import functools
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._core._tensors import keeping_support, working_dtype
from .._calibration._directions import InputShape
from .._calibration._elements import Elements
from .._calibration._first_pass import Facts, FirstPass
from .._calibration._moments import Moments, gather_
from .._calibration._plan import lay_out, merged
from .._calibration._problem import Problem
from .._calibration._ranks import Team
from .._calibration._replay import Budget, Replay, Stage
from .._calibration._runner import Runner
from .._calibration._sites import Site, is_stack, rows_at, write_rows_
from .._calibration._whole_units import WholeUnits
from .._coupling._constraint import Coupled
from .._model._choice import Choice
from .._model._survey import Entry


@dataclass
class Fit:
    """How one weight fared, over all its sites."""

    squared_error: float = 0.0
    squared_output: float = 0.0
    # The matrices, such as experts, that no example reached; and those that too few did.
    unseen: tuple[int, ...] = ()
    scarce: tuple[int, ...] = ()


def weights_in(parts: list[Any]) -> list[Entry]:
    """The weights that get solved. The other parameters of a channel are only zeroed with it."""
    found = []
    for prox, entries in parts:
        if isinstance(prox, Coupled):
            entries = [
                entries[i] for i in sorted({s.position for s in prox.slices if s.role != "follows"})
            ]
        found += entries
    return found


class Calibrated:
    def __init__(
        self, runner: Runner, parts: list[Any], choice: Choice, team: Team, *, is_alone: bool
    ) -> None:
        """`is_alone` says that no second stage follows."""
        self._is_alone = is_alone
        self._runner, self._parts, self._team = runner, parts, team
        self._weights = {entry.name: entry for entry in weights_in(parts)}
        self.biases = biases_of(list(self._weights.values()), choice)
        self.fits: dict[str, Fit] = defaultdict(Fit)
        self.shapes: dict[Site, InputShape] = {}
        # For each batch, a replay in the dense model and one in the pruned model.
        self._replays: list[tuple[Replay, Replay]] = []

    @torch.no_grad()
    def prune_(self, batches: list[Any], progress: Callable[..., Any]) -> None:
        facts = self._look_(progress(batches, "reading the model"))
        layout = lay_out(list(self._weights.values()), facts)
        rules: dict[str, Elements | WholeUnits] = {}
        for prox, entries in self._parts:
            rule = (
                WholeUnits(prox, entries, layout, facts, self._runner.placement.changing)
                if isinstance(prox, Coupled)
                else Elements(prox, entries, layout, facts)
            )
            rules.update({entry.name: rule for entry in entries})
        for site in layout.unseen:
            self._write_(site, rules[site.name].by_magnitude(site, self._dense(site)))
            self.fits[site.name].unseen += (site.matrix,)
        later = {site for sites in layout.stages for site in sites}
        for sites in progress(layout.stages, "pruning layers"):
            later.difference_update(sites)
            joining = {site for site in sites if facts[site].joins_stream}
            problems = self._problems(Stage(set(sites), joining, later), facts)
            if not self._is_alone:
                self.shapes |= {site: problem.input_shape() for site, problem in problems.items()}
            for rule in dict.fromkeys(rules[site.name] for site in sites):
                own = {site: problems.pop(site) for site in sites if rules[site.name] is rule}
                for site, scaled in rule.solve(own).items():
                    self._commit_(site, own[site], scaled / own[site].scale)
        for rule in dict.fromkeys(rules.values()):
            rule.finish_()
        self._replays.clear()

    def _look_(self, batches: Any) -> dict[Site, Facts]:
        """Run the first pass, and set up each batch's two replays."""
        # Beside a second stage, the time that a shorter pass saves is of no account.
        first_pass, budget = FirstPass(self._runner, may_shorten=self._is_alone), Budget()
        with self._team.failing_together():
            for number, batch in enumerate(batches):
                seed = self._team.rank << 24 | number
                record = first_pass.over(batch, seed)
                replay = functools.partial(Replay, self._runner, batch, seed, record, budget)
                self._replays.append((replay(dense=True), replay(dense=False)))
        return merged(first_pass.facts, self._team)

    def _problems(self, stage: Stage, facts: dict[Site, Facts]) -> dict[Site, Problem]:
        dense = {site: self._dense(site) for site in sorted(stage.sites)}
        with self._team.failing_together():
            try:
                moments = self._moments(stage, dense)
            except Exception as error:
                if not self._replays[0][0].may_skip or isinstance(error, torch.OutOfMemoryError):
                    raise
                for replay in (replay for pair in self._replays for replay in pair):
                    replay.stop_skipping()
                moments = self._moments(stage, dense)
                warnings.warn(
                    "the model's blocks pass each other something besides their results, so each "
                    "layer needs a run from the model's start, which is slow. If that is a cache "
                    "of keys, switch it off in forward=",
                    stacklevel=5,
                )
        self._team.sum_(x for own in moments.values() for x in own.tensors())
        for site, own in moments.items():
            if not all(x.isfinite().all() for x in own.tensors()):
                raise ValueError(
                    f"the inputs or outputs of {site.name} are not finite; check the examples and "
                    "the weights, and if the model is in float16, try bfloat16 or float32"
                )
        return {
            site: Problem(x, moments[site], facts[site].metric, site.name in self.biases)
            for site, x in dense.items()
        }

    def _moments(self, stage: Stage, dense: dict[Site, Tensor]) -> dict[Site, Moments]:
        moments = {site: Moments(x) for site, x in dense.items()}
        routed = {
            site.name
            for site in stage.sites
            if is_stack(self._weights[site.name]) or "experts" in site.name
        }
        for pair in self._replays:
            gather_(moments, stage, *pair, routed=routed)
        return moments

    def _dense(self, site: Site) -> Tensor:
        entry = self._weights[site.name]
        rows = rows_at(entry.param.detach(), entry, site)
        return rows.to(self._runner.device, working_dtype(rows.dtype), copy=True).contiguous()

    def _commit_(self, site: Site, problem: Problem, weight: Tensor) -> None:
        self._team.agree_([weight])
        self._write_(site, weight)
        if (bias := self.biases.get(site.name)) is not None:
            self._team.agree_([shift := problem.bias_shift(weight)])
            self._runner.placement.changing(bias)
            first = site.matrix * len(weight) + site.start
            bias[first : first + len(weight)] += shift.to(bias.device)
        fit, (error, output) = self.fits[site.name], problem.squared_error(weight)
        fit.squared_error += error
        fit.squared_output += output
        fit.scarce += (site.matrix,) * (problem.positions < weight.shape[1])

    def _write_(self, site: Site, values: Tensor) -> None:
        entry = self._weights[site.name]
        values = keeping_support(values, entry.param.dtype)
        if not values.isfinite().all():
            raise ValueError(
                f"{site.name} is not finite, or would not be in {values.dtype} once pruned; "
                "check the weights, or use float32"
            )
        self._runner.placement.changing(entry.param)
        write_rows_(entry.param, entry, site, values)


def biases_of(weights: list[Entry], choice: Choice) -> dict[str, Tensor]:
    """By a weight's name, the bias that its layer is known to add to the product."""
    params, found = {e.name: e for e in choice.entries if e.name not in choice.excluded}, {}
    for entry in weights:
        own = entry.attribute.replace("weight", "bias")
        bias = params.get(f"{entry.layer_name}.{own}".lstrip("."))
        home = type(entry.layer).forward.__module__
        is_known = home.startswith(("torch.nn.", "transformers.pytorch_utils"))
        if bias is not None and bias is not entry and is_known and not (entry.ties or bias.ties):
            found[entry.name] = bias.param
    return found
