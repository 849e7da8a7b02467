"""`to_sparse`, with a stand-in for its clock."""

import copy
import pickle
import warnings

import pytest
import torch
from torch import nn

import torch_proxas as px
from tests.pruning.shapes import Wired, example_for, result
from tests.pruning.zoo import ZOO
from tests.support import mlp, same
from torch_proxas.pruning._export import _to_sparse
from torch_proxas.pruning._export._sparse_layers import SparseLayer


@pytest.fixture
def ratios(monkeypatch):
    """Sparse time over dense time, for the first comparisons. In the others sparse wins."""
    given = []

    def ratio(first, second):
        first(), second()
        return given.pop(0) if given else 0.5

    monkeypatch.setattr(_to_sparse, "_time_ratio", ratio)
    return given


def pruned(model):
    for p in model.parameters():
        p.data = px.Sparsity(0.75).prox(p, 0) if p.ndim > 1 else p.data
    return model.eval()


def kernels(model):
    return [name for name, layer in model.named_modules() if isinstance(layer, SparseLayer)]


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (lambda: nn.Linear(6, 5), (2, 3, 6)),
        (lambda: nn.Linear(6, 5, bias=False), (6,)),
        (lambda: nn.Conv1d(3, 4, 3, 2, 2, dilation=2), (2, 3, 9)),
        (lambda: nn.Conv2d(3, 4, (1, 3), (2, 1), (0, 1), padding_mode="circular"), (2, 3, 5, 6)),
        (lambda: nn.Conv2d(3, 4, 3, padding="same", bias=False), (3, 5, 6)),
        (lambda: nn.Conv3d(2, 4, 2), (2, 2, 3, 4, 5)),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_a_sparse_layer_gives_the_dense_result(layer, shape, dtype, ratios):
    dense, x = pruned(layer().to(dtype)), torch.randn(shape, dtype=dtype)
    fast = pickle.loads(pickle.dumps(copy.deepcopy(px.to_sparse(dense, x))))
    assert kernels(fast) == [""] and fast.weight.dtype == dtype
    tolerance = 4 * torch.finfo(dtype).eps
    torch.testing.assert_close(fast(x), dense(x), atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("name", ZOO)
def test_real_models_keep_their_outputs_at_any_batch_size(name, ratios):
    model, kind = pruned(ZOO[name][0]()), ZOO[name][1]
    examples = [example_for(kind, rows) for rows in (2, 1, 5)]
    examples = [x["input_ids"] for x in examples] if name == "LSTM" else examples
    before = copy.deepcopy(model.state_dict())
    fast = px.to_sparse(model, examples[0])
    assert kernels(fast) and not kernels(model) and same(model.state_dict(), before)
    for example in examples:
        torch.testing.assert_close(result(fast, example), result(model, example))


def test_torchs_fused_encoder_and_autocast(ratios):
    layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    model, x = pruned(nn.TransformerEncoder(layer, 1)), torch.randn(2, 3, 8)
    fast = px.to_sparse(model, x)
    assert kernels(fast) == ["layers.0.linear1", "layers.0.linear2"]
    with torch.no_grad():
        torch.testing.assert_close(fast(x), model(x))
    with torch.autocast("cpu"):
        assert fast.layers[0].linear1(x).dtype == torch.bfloat16


def test_the_clock_decides_for_each_layer_and_for_the_whole(ratios):
    ratios += [0.95, 0.5]
    assert kernels(px.to_sparse(pruned(mlp()), torch.ones(4))) == ["2"]
    ratios += [0.5, 0.5, 1.1]
    with pytest.warns(UserWarning, match="no layer ran faster"):
        assert not kernels(px.to_sparse(pruned(mlp()), torch.ones(4)))


def test_layers_with_hooks_or_other_uses_stay(ratios):
    def forward(net, x):
        return net.plain(net.hooked(net.sliced(x))) + net.sliced.weight[:, :2].sum()

    net = pruned(
        Wired(forward, **{name: nn.Linear(4, 4) for name in ("plain", "hooked", "sliced")})
    )
    net.hooked.register_forward_hook(lambda *args: args[2] * 2)
    fast, x = px.to_sparse(net, torch.ones(4)), torch.randn(3, 4)
    assert kernels(fast) == ["plain"]
    torch.testing.assert_close(fast(x), net(x))


def test_2_4_is_the_layout_of_torchs_semi_structured_tensors():
    from torch.sparse import _semi_structured_conversions as cutlass

    layer = nn.Linear(64, 32).half()
    optimizer = torch.optim.SGD(layer.parameters())
    px.sparsify(layer, optimizer, px.NM(2, 4), steps=1)
    optimizer.step()

    def survives(weight):
        with warnings.catch_warnings(action="ignore"):
            packed = cutlass.sparse_semi_structured_from_dense_cutlass(weight)
            return torch.equal(cutlass.sparse_semi_structured_to_dense_cutlass(*packed), weight)

    assert survives(layer.weight.detach()) and not survives(layer.weight.detach().T.contiguous())
