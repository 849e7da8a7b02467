"""What a prox reads, and where its result goes."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from torch import Tensor

from .._core._packs import Layout, Pack, packs_of
from .._core._tensors import copy_all_, local, part_of, sharded_like, whole

_TARGETS, _SOURCES = range(2)


class Operand:
    """Tensors that are to hold a prox: of themselves, or of `sources` such as latent weights.

    A penalty reads them pack by pack, as often as it needs, and then writes every element once.
    So the prox is taken in float32, with no float32 copy of narrower weights. The lists
    `beside` them are only cut along, as the next columns of each pack.
    """

    def __init__(
        self,
        targets: Sequence[Tensor],
        sources: Sequence[Tensor] | None = None,
        input_dims: Sequence[int | None] | None = None,
        beside: Sequence[Sequence[Tensor]] = (),
    ) -> None:
        self.targets = list(targets)
        self.sources = self.targets if sources is None else list(sources)
        self.input_dims = list(input_dims or [None] * len(targets))
        self.is_in_place = sources is None
        self._columns = [list(xs) for xs in (targets, sources, *beside) if xs is not None]

    def packs(
        self, *more: Sequence[Tensor], layout: Layout = "any", cached: bool = True
    ) -> Iterator[Pack]:
        """Any `more` lists become the packs' last columns."""
        cached = cached or not self.is_in_place
        return packs_of(*self._columns, *more, layout=layout, cached=cached)

    def read(self, pack: Pack, *, to_change: bool = False) -> Tensor:
        if self.is_in_place:
            return pack.read(_TARGETS)
        return pack.read(_SOURCES, copy=to_change)

    def write_(self, pack: Pack, values: Tensor) -> None:
        pack.write_(_TARGETS, values)

    def map_(
        self, function_: Callable[[Tensor], object], layout: Layout = "any", *, cached: bool = True
    ) -> None:
        """Take a prox that needs only the values of one pack, and changes them in place."""
        for pack in self.packs(layout=layout, cached=cached):
            values = self.read(pack, to_change=True)
            function_(values)
            self.write_(pack, values)

    def pass_through_(self) -> None:
        """Take the prox that changes nothing."""
        if not self.is_in_place:
            copy_all_(self.targets, self.sources)

    def only(self, positions: Sequence[int]) -> Self:
        def picked(items: list[Any]) -> list[Any]:
            return [items[i] for i in positions]

        part = copy.copy(self)
        part.targets, part.sources = picked(self.targets), picked(self.sources)
        part.input_dims, part._columns = picked(self.input_dims), list(map(picked, self._columns))
        return part

    def viewed(self, view: Callable[[int, Tensor], Tensor]) -> Self:
        """The same operand, whose packs hold `view(position, part)` of this rank's parts."""
        other = copy.copy(self)
        other._columns = [[view(i, local(x)) for i, x in enumerate(xs)] for xs in self._columns]
        return other

    def part(self, position: int) -> Tensor:
        """A copy of this rank's part of one tensor."""
        pieces = [[local(column[position]).detach()] for column in self._columns]
        return self.read(Pack([position], pieces, is_stacked=True))[0].clone()

    def whole(self, position: int) -> Tensor:
        """A copy of one tensor; a collective if it is sharded."""
        return whole(sharded_like(self.targets[position], self.part(position)))

    def write_whole_(self, position: int, value: Tensor) -> None:
        target = self.targets[position]
        local(target).copy_(part_of(target, value))

    def gathered_(self, apply_: Callable[["Operand"], object]) -> None:
        """Take a prox that cannot work on these shards."""
        wholes = list(map(self.whole, range(len(self.targets))))
        apply_(Operand(wholes, input_dims=self.input_dims))
        for position, value in enumerate(wholes):
            self.write_whole_(position, value)
