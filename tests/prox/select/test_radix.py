"""The selection that devices use, forced on CPU tensors and held to a stable sort."""

import random

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_proxas as px
from tests.support import zero_by_radix_
from torch_proxas._core import _packs
from torch_proxas.prox._operand import Operand
from torch_proxas.prox._select import _radix
from torch_proxas.prox._select._selection import zero_smallest_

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
    monkeypatch.setattr(_packs, "_CPU_PACK_PER_THREAD", 25)
    monkeypatch.setattr(_packs, "_CPU_ALONE", 25)
    draw = random.Random(0)
    for _ in range(40):
        tensors = [some_tensor(draw, draw.choice(dtypes)) for _ in range(5)]
        expected, on_host = flat(tensors), [x.clone() for x in tensors]
        count = draw.randint(1, len(expected))
        chosen = expected.abs().argsort(stable=True)[:count]
        largest = expected[chosen].abs().nan_to_num(nan=torch.inf, posinf=torch.inf).max()
        expected[chosen[~expected[chosen].isnan()]] = 0
        assert zero_by_radix_(tensors, [count]) == {largest.item()}
        zero_smallest_(Operand(on_host), count)
        for result in (tensors, on_host):
            torch.testing.assert_close(flat(result), expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("pools", [3, 600, 150_000])
def test_each_tensor_may_be_its_own_pool(pools, monkeypatch):
    # As many counters are left to each pool as if there were this many.
    monkeypatch.setattr(_radix, "_COUNTERS", _radix._COUNTERS * 6 // pools)
    draw = random.Random(pools)
    tensors = [torch.randint(-5, 6, (draw.choice([4, 9]), 3)) / 7 for _ in range(6)]
    counts = [0, *(draw.randint(1, x.numel()) for x in tensors[1:])]
    expected = [
        x.flatten().index_fill(0, x.flatten().abs().argsort(stable=True)[:count], 0)
        for x, count in zip(tensors, counts, strict=True)
    ]
    zero_by_radix_(tensors, counts)
    assert torch.equal(flat(tensors), flat(expected))


@pytest.mark.parametrize("prox", [px.Sparsity(0.5), px.NM(2, 4)], ids=repr)
def test_a_device_sorts_nothing(prox):
    class Names(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            names.append(str(op))
            return op(*args, **(kwargs or {}))

    names = []
    with Names():
        prox.prox(torch.empty(64, 64, device="meta"), 0.1)
    assert names and not any("sort" in name or "topk" in name for name in names)


@pytest.mark.parametrize(("n", "m"), [(1, 2), (2, 4), (3, 8), (5, 16), (7, 20)])
def test_tiles_lose_what_a_stable_sort_takes(n, m):
    x = ODD[torch.randint(len(ODD), (50, m))]
    expected = x.scatter(1, x.abs().argsort(stable=True)[:, : m - n], 0)
    torch.testing.assert_close(px.NM(n, m).prox(x, 1), expected, rtol=0, atol=0, equal_nan=True)
