"""Turn zero channels and heads into a physically smaller model."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._coupling._cut import Cut, Removal, cut_, feasible_cuts, removal_of, safe_cuts
from .._coupling._heads import head_sets
from .._coupling._products import INPUTS
from .._coupling._sets import CoupledSet, Member, find_couplings, matrices_of
from .._coupling._trace import OUTPUTS
from .._model._access import Example, folded, inside_wrappers, whole_model
from .._model._copies import checked_copy
from .._model._survey import Entry, weights_of
from .._model._trials import examined, gives
from ._configs import update_configs_
from ._timm import Stated, restate_, stated_shapes

_EMITS = (
    "they emit a constant that no bias can replace; call silence_filters and fine-tune before "
    "shrinking"
)
_SHARED = "other layers still make or read those channels"


class _Zeros:
    """Which filters and inputs of a model's matrix weights are all zero."""

    def __init__(self, links: dict[str, np.ndarray]) -> None:
        self.links = dict(links)
        self._found: dict[tuple[str, str], Any] = {}

    def of(self, member: Member) -> np.ndarray:
        """For each unit and each of its positions in this member."""
        key = member.name, member.role
        if key not in self._found:
            self._found[key] = ~self.links[member.name].any(axis=int(member.role == "makes"))
        return self._found[key][member.index]

    def dead(self, units: CoupledSet) -> np.ndarray:
        """The units whose filter is zero in every layer that makes them."""
        zero = [self.of(member).all(axis=1) for member in units.having("makes")]
        return np.all(zero, axis=0) if zero else np.zeros(units.size, bool)

    def drop(self, cut: Cut) -> None:
        """What only these units read is now unread."""
        for member in cut.units.having("makes"):
            links = self.links[member.name] = self.links[member.name].copy()
            links[member.index[cut.chosen]] = False
            self._found.pop((member.name, "reads"), None)


@torch.no_grad()
def silence_filters(model: nn.Module, example_inputs: Any) -> None:
    """Zero all that belongs to each all-zero hidden filter, in place: its bias, its norm layers'
    scale and shift, and the weights that read it.

    A zero filter still emits a constant, which a padded convolution turns into a border pattern
    that no smaller model can give. This removes the constant and so changes the outputs: follow
    it with `freeze_mask`, some fine-tuning, and `shrink`. It leaves alone the filters that
    `shrink` could not remove anyway.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Linear(2, 1))
        >>> model[0].weight.data[1] = 0
        >>> px.silence_filters(model, torch.randn(4, 3))
        >>> model[0].bias[1].item()
        0.0
    """
    model = whole_model(model, "silence_filters")
    example = Example(model, example_inputs)
    with examined(model, example):
        found = find_couplings(model, example)
        sets, zeros = [units for units in found.sets if not units.obstacle], _Zeros(found.links)
        cuts = [_leaving_one(units, zeros.dead(units)) for units in sets]
        cuts = feasible_cuts(model, example, [cut for cut in cuts if cut.chosen.any()])
    params = dict(model.named_parameters())
    for name, gone in removal_of(model, cuts).items():
        for dim, mask in gone.items() if name in params else ():
            params[name].movedim(dim, 0)[np.flatnonzero(mask)] = 0


def shrink(model: nn.Module, example_inputs: Any) -> nn.Module:
    """A smaller copy of the model, in eval mode, with the same outputs.

    It drops each hidden channel, neuron or head that no layer reads, and each channel that is
    constant whatever the input, whose value it folds into the next bias. Zero filters that must
    stay are named in a warning, with the reason. A model of Transformers, diffusers or timm gets
    an updated config or attributes.

    Args:
        model: It is not changed.
        example_inputs: A tensor, a tuple of arguments or a mapping of keywords. The model runs
            on it to find which layers share channels, and to check the copy and the result.

    Examples:
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 1))
        >>> model[0].weight.data[2:] = 0
        >>> px.shrink(model, torch.randn(4, 3))[0]
        Linear(in_features=3, out_features=2, bias=True)
    """
    example = Example(whole_model(model, "shrink"), example_inputs)
    small = checked_copy(model, example)
    inner = inside_wrappers(small)
    matrices = matrices_of(inner)
    with examined(inner, example):
        sets, constants, expected, links, may_attend = find_couplings(inner, example)
        constants = {n: _foldable(matrices[n], x) for n, x in constants.items()}
        heads = head_sets(inner, example if may_attend else None)
        cuts = _removable([*sets, *heads], constants, _Zeros(links))
        cuts = safe_cuts(inner, example, cuts, constants, expected)
        stated = stated_shapes(inner, example) if cuts else {}
    left = _left(sets, removal_of(inner, cuts), _Zeros(links), matrices)
    with torch.no_grad():
        cut_(inner, cuts, constants)
    for name, reason in _left_in_other_weights(inner):
        left.setdefault(reason, []).append(name)
    if left:
        lines = (f"{', '.join(folded(names))}: {reason}" for reason, names in left.items())
        warnings.warn("\n  ".join(["kept some zero filters or inputs of", *lines]), stacklevel=2)
    for kind in _describe_(inner, example, stated, expected) if cuts else ():
        warnings.warn(
            f"the config of {kind} cannot describe its new widths, so from_pretrained will not "
            "load what its save_pretrained writes; use torch_proxas.save_pretrained and "
            "load_pretrained, or save_pruned and load_pruned",
            stacklevel=2,
        )
    return small


def _describe_(
    model: nn.Module, example: Example, stated: Stated, expected: list[Tensor]
) -> list[str]:
    """Update what a model says about its own widths. Returns the classes whose config cannot."""

    def is_right() -> bool:
        with examined(model, example):
            return gives(model, example, expected)

    if stated:
        with examined(model, example):
            now = stated_shapes(model, example)
        restate_(model, stated, now)
    return update_configs_(model, is_right)


def _foldable(entry: Entry, constants: np.ndarray) -> np.ndarray:
    """Only zeros, unless the weight has a bias of its own or room for one."""
    has_room = entry.name.rpartition(".")[2] == "weight" and "bias" in entry.layer._parameters
    return constants if has_room and not entry.ties else np.where(constants == 0, 0, np.nan)


def _removable(sets: list[CoupledSet], constants: dict[str, Any], zeros: _Zeros) -> list[Cut]:
    """Removing a unit can leave others unread, so this repeats until it finds no more."""
    cuts: dict[CoupledSet, Cut] = {}
    count = -1
    while count < (count := sum(int(cut.chosen.sum()) for cut in cuts.values())):
        for units in (units for units in reversed(sets) if not units.obstacle):
            chosen = np.ones(units.size, bool)
            for member in units.having("reads"):
                is_known = (
                    member.name in constants and ~np.isnan(constants[member.name])[member.index]
                )
                chosen &= (zeros.of(member) | is_known).all(axis=1)
            if (cut := _leaving_one(units, chosen, cuts.get(units))).chosen.any():
                cuts[units] = cut
                zeros.drop(cut)
    return list(cuts.values())


def _leaving_one(units: CoupledSet, chosen: np.ndarray, earlier: Cut | None = None) -> Cut:
    """A layer cannot have no channels."""
    if chosen.all():
        chosen[0 if earlier is None else earlier.chosen.argmin()] = False
    return Cut(units, chosen)


def _left(
    sets: list[CoupledSet], removal: Removal, zeros: _Zeros, matrices: dict[str, Entry]
) -> dict[str, list[str]]:
    """By reason, the layers whose zero filters or inputs stay."""
    found: dict[str, dict[str, None]] = defaultdict(dict)
    for units in (units for units in sets if units.obstacle not in (INPUTS, OUTPUTS)):
        for member, stuck in _stuck(units, removal, zeros):
            reason = _EMITS if (stuck & zeros.dead(units)).any() else _SHARED
            found[units.obstacle or reason][matrices[member.name].layer_name] = None
    return {reason: list(names) for reason, names in found.items()}


def _stuck(units: CoupledSet, removal: Removal, zeros: _Zeros) -> Iterator[tuple[Member, Any]]:
    for member in units.having("makes") + units.having("reads"):
        gone = removal.get(member.name, {}).get(member.dim)
        stuck = (zeros.of(member) & (True if gone is None else ~gone[member.index])).any(axis=1)
        # A weight that is all zero has only been initialised so.
        if stuck.any() and zeros.links[member.name].any():
            yield member, stuck


def _left_in_other_weights(model: nn.Module) -> Iterator[tuple[str, str]]:
    """Zero filters of the weights that no trace takes for makers of channels."""
    for entry in weights_of(model):
        if entry.matrix is None or entry.matrix.is_embedding:
            continue
        if entry.is_masked or entry.obstacle:
            reason = f"the weight is under {entry.obstacle or 'torch.nn.utils.prune'}; remove that"
        elif entry.matrix.is_depthwise:
            reason = "a depthwise filter goes only with its channel; zero the weights that read it"
        else:
            continue
        dim = 0 if entry.matrix.is_depthwise else entry.matrix.output_dim
        is_used = entry.value().movedim(dim, 0).flatten(1).any(dim=1)
        if is_used.any() and not is_used.all():
            yield entry.layer_name, reason
