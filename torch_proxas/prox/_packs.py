"""Walk through many tensors in packs of bounded size, keeping the order of their elements."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Pack(NamedTuple):
    # Views of consecutive parts of the tensors, with one device and dtype.
    pieces: list[Tensor]
    # For each piece, the number of its tensor.
    owners: list[int]

    def read(self) -> Tensor:
        """A flat copy."""
        return torch.cat([piece.reshape(-1) for piece in self.pieces])

    def write_(self, flat: Tensor) -> None:
        parts = flat.split([piece.numel() for piece in self.pieces])
        shaped = [part.view(piece.shape) for part, piece in zip(parts, self.pieces, strict=True)]
        torch._foreach_copy_(self.pieces, shaped)


def packs_of(tensors: Sequence[Tensor], limit: int) -> list[Pack]:
    packs: list[Pack] = []
    room, kind = 0, None
    for owner, x in enumerate(tensors):
        for piece in _pieces(x.detach(), limit):
            if piece.numel() > room or kind != (x.device, x.dtype):
                packs.append(Pack([], []))
                room, kind = limit, (x.device, x.dtype)
            packs[-1].pieces.append(piece)
            packs[-1].owners.append(owner)
            room -= piece.numel()
    return packs


def _pieces(x: Tensor, limit: int) -> Iterator[Tensor]:
    """Whole rows where they fit, so that a tensor of any strides needs no copy."""
    if x.numel() <= limit:
        yield from [x] if x.numel() else []
    elif rows := limit // (x.numel() // len(x)):
        yield from x.split(rows)
    else:
        for row in x.unbind():
            yield from _pieces(row, limit)
