"""The dense values of the changed parameters: to run the dense model, and to undo."""

import contextlib
import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np
import torch
from torch import Tensor

# Beyond this many bytes, the values go to a temporary file.
_IN_MEMORY = 1 << 28


class Originals:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._room = file, _IN_MEMORY
        # By the id of each parameter: the parameter and its dense value.
        self.kept: dict[int, tuple[Tensor, Tensor]] = {}

    def keep(self, p: Tensor) -> None:
        """Call it before the first write to a parameter."""
        if id(p) in self.kept:
            return
        value = p.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        self._room -= value.nbytes
        if self._room < 0 and value.numel():
            start = self._file.seek(0, 2)
            self._file.write(value.view(-1).view(torch.uint8).numpy().data)
            self._file.flush()
            stored = np.memmap(self._file, np.uint8, "r+", start, value.nbytes)
            value = torch.from_numpy(stored).view(value.dtype).view(value.shape)
            # The next tensor must start at an address that suits any dtype.
            self._file.seek(0, 2)
            self._file.write(bytes(-value.nbytes % 64))
        self.kept[id(p)] = p, value

    @torch.no_grad()
    def restore(self) -> None:
        for p, value in self.kept.values():
            p.copy_(value)


@contextlib.contextmanager
def undone_on_failure() -> Iterator[Originals]:
    with tempfile.TemporaryFile() as file:
        originals = Originals(file)
        try:
            yield originals
        except BaseException:
            _despite_interrupts(originals)
            raise


def _despite_interrupts(originals: Originals) -> None:
    """People often press Ctrl-C twice."""
    while True:
        with contextlib.suppress(KeyboardInterrupt):
            return originals.restore()
