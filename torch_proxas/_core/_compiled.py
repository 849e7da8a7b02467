"""Kernels through `torch.compile`, compiled once for tensors of any length."""

import itertools
import types
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._tensors import has_values

_numbers = itertools.count()
# The compiler decides from the first tensor's length whether a loop gets several threads.
_TRIAL_LENGTH = 1 << 18


def compiled(kernel: Any, **options: Any) -> Callable[..., Any]:
    """The kernel takes flat tensors, and settings as 0-d tensors, whose values compile nothing."""
    # torch.compile counts variants, and unfixes constants that vary, per function name.
    code = kernel.__code__.replace(co_name=f"kernel_{next(_numbers)}")
    own = types.FunctionType(code, kernel.__globals__, closure=kernel.__closure__)
    run = torch.compile(own, fullgraph=True, options=options)

    def call(*tensors: Tensor) -> Any:
        if len(tensors[0]) < 2:
            # The compiler would make a variant for this length alone.
            return kernel(*tensors)
        # A view would make the kernel depend on the shape of its base.
        arguments = [x.data for x in tensors]
        for x in (x for x in arguments if x.ndim):
            torch._dynamo.maybe_mark_dynamic(x, 0)
        try:
            return run(*arguments)
        except torch._dynamo.exc.BackendCompilerFailed as error:
            cause = str(error.inner_exception).strip().partition("\n")[0]
            raise RuntimeError(
                f"fused=True could not compile its kernel ({cause}). On the CPU it needs a C++ "
                "compiler, such as g++, and on a GPU it needs Triton; install that, or drop "
                "fused=True"
            ) from error

    return call


def trial_tensors(params: list[Tensor]) -> list[Tensor]:
    """A tensor to compile on, for each device and dtype among the parameters."""
    kinds = dict.fromkeys((p.device, p.dtype) for p in params if has_values(p))
    return [torch.ones(_TRIAL_LENGTH, device=device, dtype=dtype) for device, dtype in kinds]
