"""Stand-ins for what Apple's MPS does differently. No such device has run these tests."""

import contextlib

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Lacking(TorchDispatchMode):
    """Raises this error if a result of an operation fits the description."""

    def __init__(self, is_lacking, error=NotImplementedError):
        super().__init__()
        self._is_lacking, self._error = is_lacking, error

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if any(isinstance(x, torch.Tensor) and self._is_lacking(x) for x in tree_leaves(result)):
            raise self._error(f"this device cannot run {func}")
        return result


@contextlib.contextmanager
def own_linear_kernel():
    """The CPU then no longer splits `linear` into a transposition and a product."""

    def forward(x, weight, bias=None):
        return torch.einsum("...i,oi->...o", x, weight) + (0 if bias is None else bias)

    def backward(x, grad, weight, _):
        rows, inputs = grad.reshape(-1, len(weight)), x.reshape(-1, weight.shape[1])
        return grad.matmul(weight), rows.T.mm(inputs), rows.sum(dim=0)

    with torch.library._scoped_library("aten", "IMPL") as library:
        library.impl("linear", forward, "CPU")
        library.impl("linear_backward", backward, "CPU")
        yield
