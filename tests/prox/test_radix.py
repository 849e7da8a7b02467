"""The selection that devices use, forced on CPU tensors and held to a stable sort."""

import random

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_proxas as px
from torch_proxas.prox import _radix
from torch_proxas.prox._selection import zero_smallest_

DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64]
ODD = torch.tensor([0.0, -0.0, 1e-40, 1.0, -1.0, 1 + 2**-20, torch.inf, -torch.inf, torch.nan])


def some_tensor(draw, dtype):
    shape = draw.choice([(), (0, 3), (40,), (3, 30), (9, 2), (2, 3, 2, 4)])
    x = ODD[torch.randint(len(ODD), shape)] if draw.random() < 0.6 else torch.randn(shape)
    return (
        x.to(dtype).permute(list(reversed(range(x.ndim)))) if draw.random() < 0.5 else x.to(dtype)
    )


def flat(tensors):
    return torch.cat([x.double().flatten() for x in tensors])


@pytest.mark.parametrize("dtypes", [*([dtype] for dtype in DTYPES), DTYPES[:3], DTYPES], ids=str)
def test_it_zeroes_what_a_stable_sort_and_the_host_path_do(dtypes, monkeypatch):
    monkeypatch.setattr(_radix, "_CPU_PACK", 25)
    draw = random.Random(0)
    for _ in range(40):
        tensors = [some_tensor(draw, draw.choice(dtypes)) for _ in range(5)]
        expected, on_host = flat(tensors), [x.clone() for x in tensors]
        count = draw.randint(1, len(expected))
        chosen = expected.abs().argsort(stable=True)[:count]
        largest = expected[chosen].abs().nan_to_num(nan=torch.inf, posinf=torch.inf).max()
        expected[chosen[~expected[chosen].isnan()]] = 0
        assert _radix.zero_by_radix_(tensors, count, None) == largest
        zero_smallest_(on_host, count)
        for result in (tensors, on_host):
            torch.testing.assert_close(flat(result), expected, rtol=0, atol=0, equal_nan=True)


def test_billions_of_weights_need_no_sort_and_no_large_temporary():
    class Results(TorchDispatchMode):
        largest = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            assert "sort" not in str(op)
            if isinstance(result, torch.Tensor) and not (op.is_view or op._schema.is_mutable):
                self.largest = max(self.largest, result.nbytes)
            return result

    tensors = [torch.empty(2**15, 2**15, device="meta", dtype=torch.bfloat16) for _ in range(2)]
    with Results() as results:
        zero_smallest_(tensors, 2**30)
    assert 0 < results.largest <= 2**26


@pytest.mark.slow
def test_a_compiled_step_meets_the_target():
    p = torch.randn(8, 8, requires_grad=True)
    torch.compile(px.ProxSGD_AS([p], 0.1, px.Sparsity(0.75)).step, backend="eager")()
    assert p.count_nonzero() == 16
