"""The copies from `shrink` and `to_sparse` share nothing with the original, and serve alike."""

import functools
import warnings

import accelerate
import pytest
import torch
import transformers as hf
from torch import nn
from torch.nn.utils import prune

import torch_proxas as px
from tests.pruning.zoo import SIZES
from torch_proxas.pruning._export import _to_sparse
from torch_proxas.pruning._export._sparse_layers import SparseExperts, SparseLayer

X, NEW = torch.randn(2, 6, 8, generator=torch.Generator().manual_seed(0))
both = pytest.mark.parametrize("convert", [px.shrink, px.to_sparse])


@pytest.fixture(autouse=True)
def _sparse_kernels_always_win(monkeypatch):
    monkeypatch.setattr(_to_sparse, "_time_ratio", lambda first, _: 0 * first())


class Tapped(nn.Module):
    def __init__(self, make_hook=None):
        super().__init__()
        self.inner, self.last, self.side = nn.Linear(8, 8), nn.Linear(8, 2), nn.Linear(8, 2)
        self.last.weight.data[:, 2:] = self.side.weight.data[:, 2:] = 0
        self.taps = {}
        if make_hook:
            self.inner.register_forward_hook(make_hook(self))

    def note(self, _, __, output):
        self.taps["inner"] = [output]

    def forward(self, x):
        return self.last(self.inner(x)) + self.side(self.taps["inner"][0])


@both
@pytest.mark.parametrize(
    "make_hook",
    [
        lambda model: model.note,
        lambda model: lambda *args: model.note(*args),
        lambda model: lambda _, __, y, taps=model.taps: taps.update(inner=[y]),
        lambda model: functools.partial(lambda *args: model.note(*args)),
        lambda model: torch.no_grad()(model.note),
    ],
)
def test_hooks_follow_the_copy(convert, make_hook):
    model = Tapped(make_hook)
    expected, _ = model(NEW), model(X)
    result = convert(model, X)
    kept = model.taps["inner"]
    torch.testing.assert_close(result(NEW), expected)
    assert model.taps["inner"] is kept
    assert convert is px.to_sparse or result.inner.out_features == 2


@both
def test_what_still_reaches_the_original_is_refused(convert):
    registry = {}
    noting = registry["noting"] = Tapped(lambda _: lambda *args: registry["noting"].note(*args))
    noting(X)
    with pytest.raises(ValueError, match="other outputs than the model"):
        convert(noting, X)
    patched = registry["patched"] = nn.Sequential(nn.Linear(8, 2))
    patched.forward = lambda x: registry["patched"][0](x)
    with pytest.raises(ValueError, match="still reads the original's 0"):
        convert(patched, X)


@both
def test_accelerates_methods_follow_the_copy(convert):
    model = Tapped(lambda own: own.note)
    places = dict.fromkeys(("inner", "last", "side"), "cpu")
    model = accelerate.dispatch_model(model, places, force_hooks=True)
    with warnings.catch_warnings(action="ignore"):
        result = convert(model, X).to(torch.float64)
    assert (model.inner.weight.dtype, result.inner.weight.dtype) == (torch.float32, torch.float64)
    torch.testing.assert_close(result(NEW.double()).float(), model(NEW))


def masked(layer):
    return nn.Sequential(prune.l1_unstructured(layer, "weight", 0.8))


@pytest.mark.parametrize("how", ["eager", "export", *["trace"] * hasattr(torch.jit, "trace")])
@pytest.mark.parametrize("shape", [(8,), (2, 5, 5)])
def test_a_sparse_layer_takes_any_batch_and_no_other_width(shape, how):
    model = masked(nn.Linear(8, 4) if len(shape) == 1 else nn.Conv2d(2, 4, 3))
    served = fast = px.to_sparse(model, x := torch.randn(2, *shape))
    assert isinstance(fast[0], SparseLayer) and prune.is_pruned(model)
    if how == "trace":
        with warnings.catch_warnings(action="ignore"):
            served = torch.jit.trace(fast, x[:1])
    elif how == "export":
        served = torch.export.export(fast, (x,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
        served = served.module()
    for x in (torch.randn(count, *shape) for count in (1, 3, 9)):
        torch.testing.assert_close(served(x), model(x))
    with pytest.raises((RuntimeError, AssertionError)):
        served(torch.randn(9, 2 * shape[0], *shape[1:]))


def sparse_language_model(config):
    model = hf.AutoModelForCausalLM.from_config(config).eval()
    for p in (p for p in model.model.layers.parameters() if p.ndim > 1):
        p.data *= torch.rand_like(p) < 0.3
    return model, torch.randint(16, (3, 5))


def test_stacked_experts_get_sparse_kernels_and_the_copy_refuses_to_be_saved(tmp_path):
    model, x = sparse_language_model(hf.MixtralConfig(num_key_value_heads=1, **SIZES))
    fast = px.to_sparse(model, x[:1])
    assert isinstance(fast.model.layers[1].mlp.experts, SparseExperts)
    torch.testing.assert_close(fast(x).logits, model(x).logits)
    with pytest.raises(ValueError, match="save the one that you gave to_sparse"):
        fast.save_pretrained(tmp_path)
    assert not list(tmp_path.iterdir())


def test_experts_of_another_kind_are_named():
    config = hf.GptOssConfig(num_key_value_heads=1, num_local_experts=4, head_dim=8, **SIZES)
    with pytest.warns(UserWarning, match="experts of model.layers.0.mlp.experts"):
        px.to_sparse(*sparse_language_model(config))


@both
def test_a_model_with_state_keeps_it_and_passes_it_on(convert):
    class Counting(Tapped):
        def forward(self, x):
            self.calls += 1
            return super().forward(x) * self.calls + torch.rand((), generator=self.noise)

    model = Counting(lambda own: own.note)
    model.register_buffer("calls", torch.zeros(()))
    model.noise = torch.Generator().manual_seed(0)
    result = convert(model, X)
    assert model.calls == result.calls == 0
    assert model.noise.get_state().equal(torch.Generator().manual_seed(0).get_state())
    torch.testing.assert_close(result(NEW), model(NEW))
    assert convert is px.to_sparse or result.inner.out_features == 2


def test_a_hook_that_reads_the_originals_buffer_is_refused():
    models = [nn.Linear(8, 2)]
    models[0].register_buffer("gain", torch.ones(2))
    models[0].register_forward_hook(lambda _, __, y: y * models[0].gain)
    with pytest.raises(ValueError, match="original's gain"):
        px.shrink(models[0], X)


@pytest.mark.parametrize("call", ["prune", "shrink", "to_sparse"])
@pytest.mark.filterwarnings("ignore")
def test_hooks_that_a_model_adds_on_first_use_are_not_left_behind(call):
    model = hf.BertModel(hf.BertConfig(**SIZES, output_hidden_states=True)).eval()
    x = torch.randint(16, (3, 5))
    result = px.prune(model, [x], 0.5) if call == "prune" else getattr(px, call)(model, x)
    for each in (model, result)[: 1 if call == "prune" else 2]:
        assert len(each(x).hidden_states) == model.config.num_hidden_layers + 1
