"""Remove units from a model."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._model._access import Example, borrowed, named_tensors
from .._model._resize import WIDTH, follow_shapes_, laid_out_as, shapes_in, swap_
from .._model._sizes import set_size_, value_at
from .._model._trials import gives, passing
from ._attributes import alternatives, guessed_sizes, likeness
from ._sets import CoupledSet, Size, matrices_of

HARD_CODED = "the forward pass fails or changes with fewer of them"
_ADVICE = "; a common cause is a reshape with the input's width"

# For a tensor's name and each of its dimensions, whether each position goes.
Removal = dict[str, dict[int, np.ndarray]]


class Cut(NamedTuple):
    units: CoupledSet
    chosen: np.ndarray


def removal_of(model: nn.Module, cuts: list[Cut]) -> Removal:
    shapes, removal = shapes_in(model), defaultdict[str, dict[int, np.ndarray]](dict)
    for units, chosen in cuts:
        for name, dim, index, _ in units.members:
            removal[name].setdefault(dim, np.zeros(shapes[name][dim], bool))[index[chosen]] = True
    return dict(removal)


def cut_(model: nn.Module, cuts: list[Cut], constants: Mapping[str, np.ndarray]) -> None:
    """Inputs that held `constants` move into the bias of the layer that read them."""
    removal, tensors, before = removal_of(model, cuts), named_tensors(model), shapes_in(model)
    widths = {
        name: [int((~removal.pop(name)[0]).sum())] for name in before if _is_width(name, removal)
    }
    smaller = {name: _without(tensors[name], gone) for name, gone in removal.items()}
    for name, entry in matrices_of(model).items():
        assert entry.matrix is not None
        inputs, outputs = entry.matrix[:2]
        if name not in constants or inputs not in removal.get(name, ()):
            continue
        values = torch.from_numpy(np.nan_to_num(constants[name]) * removal[name][inputs])
        if not values.any():
            continue
        rows = {dim: gone for dim, gone in removal[name].items() if dim == outputs}
        weight = _without(entry.param, rows).cpu().double().movedim((outputs, inputs), (0, 1))
        if (shift := weight.unsqueeze(-1).flatten(2).sum(dim=2) @ values).any():
            bias = f"{entry.layer_name}.bias".lstrip(".")
            old = smaller.get(bias, tensors.get(bias, shift.new_zeros(())))
            smaller[bias] = (old.detach().cpu().double() + shift).to(entry.param)
    numbers = _smaller_sizes(model, cuts)
    swap_(model, smaller)
    for (layer_name, path), number in numbers.items():
        set_size_(model.get_submodule(layer_name), path, number)
    follow_shapes_(model, before, widths, {})


def _smaller_sizes(model: nn.Module, cuts: list[Cut]) -> dict[Size, int]:
    numbers = {}
    for units, chosen in cuts:
        if units.sizes is None:
            units.sizes = guessed_sizes(model, units)
        for size in units.sizes:
            per_unit = value_at(model.get_submodule(size.layer), size.path) // units.size
            numbers[size] = per_unit * int((~chosen).sum())
    return numbers


def _is_width(name: str, removal: Removal) -> bool:
    return name.endswith(WIDTH) and name in removal


def _without(x: Tensor, gone: Mapping[int, np.ndarray]) -> Tensor:
    result = x.detach()
    for dim, mask in gone.items():
        result = result.index_select(dim, torch.from_numpy(np.flatnonzero(~mask)).to(x.device))
    return laid_out_as(x, result)


def safe_cuts(
    model: nn.Module,
    example: Example,
    cuts: list[Cut],
    constants: Mapping[str, np.ndarray],
    expected: list[Tensor],
) -> list[Cut]:
    """Those that leave the outputs as `expected`. The others' sets get an obstacle."""

    def works(part: list[Cut]) -> bool:
        with borrowed(model):
            cut_(model, part, constants)
            return gives(model, example, expected)

    return _sorted_out(model, cuts, works)


def feasible_cuts(model: nn.Module, example: Example, cuts: list[Cut]) -> list[Cut]:
    """Those that would be safe, once no layer read their units."""

    def works(part: list[Cut]) -> bool:
        with borrowed(model):
            # A layer that starts at zero would hide every change before it.
            blank = {n: e.param for n, e in matrices_of(model).items() if not e.param.any()}
            swap_(model, {name: _ripples_like(p) for name, p in blank.items()})
            tensors, muted = named_tensors(model), dict[str, Tensor]()
            for units, chosen in part:
                for name, dim, index, _ in units.having("reads"):
                    if name not in muted:
                        muted[name] = tensors[name].detach().clone()
                    muted[name].movedim(dim, 0)[index[chosen].ravel()] = 0
            swap_(model, muted)
            expected = example.observe(model)[1]
            cut_(model, part, {})
            return gives(model, example, expected)

    return _sorted_out(model, cuts, works)


def _ripples_like(x: Tensor) -> Tensor:
    return torch.arange(x.numel(), device=x.device).sin().view(x.shape).to(x) / x.numel() ** 0.25


def _sorted_out(model: nn.Module, cuts: list[Cut], works: Callable[[list[Cut]], bool]) -> list[Cut]:
    if not cuts or works(cuts):
        return cuts
    groups = defaultdict(list)
    for cut in cuts:
        groups[likeness(model, cut.units)].append(cut)
    for group in groups.values():
        _find_sizes_(model, group, works)
    kept = passing(cuts, works)
    for units in {cut.units for cut in cuts} - {cut.units for cut in kept}:
        units.obstacle = HARD_CODED + _ADVICE * units.are_heads
    return kept


def _find_sizes_(model: nn.Module, group: list[Cut], works: Callable[[list[Cut]], bool]) -> None:
    """Like layers are tried together, since they may share a number or a mask."""
    sets = [cut.units for cut in group]
    first, others = [units.sizes or [] for units in sets], list(alternatives(model, sets))
    for choice in [first, *others, first] if others else ():
        for units, sizes in zip(sets, choice, strict=True):
            units.sizes = sizes
        if works(group):
            return
