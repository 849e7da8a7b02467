"""Count what a block of code asks of a device. Meta tensors will do, so the size is no object."""

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten


class Meter(TorchDispatchMode):
    """`operations` leaves out views and allocations, which launch no kernel.

    `peak` is the most bytes that tensors made in the block held at once. `sent` is the bytes that
    this rank gave to collectives, and `waits` names the copies that would stall a device.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.peak = self.sent = self._held = 0
        self.waits: list[str] = []
        self.collectives: set[str] = set()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if DTensor in types:
            # It comes back as operations on this rank's parts.
            return NotImplemented
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        name = op.overloadpacket.__name__
        if "c10d" in op.namespace and "wait" not in name and "wrap" not in name:
            self.collectives.add(name)
            self.sent += sum(x.nbytes for x in tree_leaves(args[0]))
        if op.namespace != "aten" or op.is_view or op is aten._unsafe_view.default:
            return result
        self.operations += "empty" not in name
        if _is_blocking_copy(op, args, kwargs, result):
            self.waits.append(name)
        if not op._schema.is_mutable:
            for x in tree_leaves(result):
                if isinstance(x, Tensor) and x.layout == torch.strided:
                    self._hold(x.untyped_storage())
        return result

    def _hold(self, storage: torch.UntypedStorage) -> None:
        self._held += storage.nbytes()
        self.peak = max(self.peak, self._held)
        weakref.finalize(storage, self._release, storage.nbytes())

    def _release(self, size: int) -> None:
        self._held -= size


def _is_blocking_copy(op: Any, args: Any, kwargs: Any, result: Any) -> bool:
    if op is aten._to_copy.default:
        return args[0].is_cpu != result.is_cpu and not kwargs.get("non_blocking")
    return op is aten.copy_.default and args[0].is_cpu != args[1].is_cpu and not any(args[2:])
