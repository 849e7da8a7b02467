"""Heads are found by running the model, in whatever way its attention is written."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_proxas as px
from tests.pruning.architectures import ARCHITECTURES


def attend(q, k, v):
    return (q @ k.mT / q.shape[-1] ** 0.5).softmax(-1) @ v


class PartsFirst(nn.Module):
    """Its head count equals its head size and its number, so values alone tell nothing."""

    def __init__(self):
        super().__init__()
        self.qkv, self.out = nn.Linear(16, 48), nn.Linear(16, 16)
        self.h, self.d, self.number = 4, 4, 4

    def forward(self, x):
        q, k, v = self.qkv(x).unflatten(-1, (3, self.h, self.d)).permute(2, 0, 3, 1, 4)
        return self.out(attend(q, k, v).transpose(1, 2).flatten(2)) / self.number


class HeadsFirst(PartsFirst):
    def forward(self, x):
        q, k, v = self.qkv(x).unflatten(-1, (self.h, 3, -1)).permute(3, 0, 2, 1, 4)
        return self.out(F.scaled_dot_product_attention(q, k, v).transpose(1, 2).flatten(2))


class HeadsLast(PartsFirst):
    def forward(self, x):
        q, k, v = (part.unflatten(-1, (self.d, -1)) for part in self.qkv(x).chunk(3, -1))
        scores = torch.einsum("bndh,bmdh->bhnm", q, k).softmax(-1)
        return self.out(torch.einsum("bhnm,bmdh->bndh", scores, v).flatten(2))


class GroupedAndRotary(nn.Module):
    def __init__(self):
        super().__init__()
        self.parts = 16, 8, 8
        self.qkv, self.out, self.norm = nn.Linear(16, 32), nn.Linear(16, 16), nn.LayerNorm(4)
        self.slopes = nn.Parameter(torch.randn(4, 1, 1))

    def forward(self, x):
        q, k, v = (y.unflatten(-1, (-1, 4)) for y in self.qkv(x).split(self.parts, dim=-1))
        steps = torch.arange(x.shape[1], dtype=x.dtype)
        turns = torch.polar(torch.ones_like(steps), steps)[:, None, None]
        q, k = (torch.view_as_complex(self.norm(y).unflatten(-1, (2, 2))) for y in (q, k))
        q, k = (torch.view_as_real(y * turns).flatten(-2).transpose(1, 2) for y in (q, k))
        bias = self.slopes * (steps[:, None] - steps).abs()
        heads = F.scaled_dot_product_attention(q, k, v.transpose(1, 2), bias, enable_gqa=True)
        return self.out(heads.transpose(1, 2).flatten(2))


class Convolutional(nn.Module):
    def __init__(self):
        super().__init__()
        self.qkv, self.out, self.heads = nn.Conv1d(16, 48, 1), nn.Conv1d(16, 16, 1), 4

    def forward(self, x):
        parts = self.qkv(x.mT).chunk(3, dim=1)
        q, k, v = (y.reshape(len(x) * self.heads, -1, x.shape[1]).mT for y in parts)
        return self.out(attend(q, k, v).mT.reshape(len(x), -1, x.shape[1])).mT


class Torchs(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.out = nn.MultiheadAttention(16, 4, **options)

    def forward(self, x):
        return self.out(x, x[..., : self.out.kdim], x[..., : self.out.vdim])[0]


class WithTheInputsWidth(PartsFirst):
    def forward(self, x):
        q, k, v = self.qkv(x).unflatten(-1, (3, self.h, -1)).permute(2, 0, 3, 1, 4)
        return self.out(attend(q, k, v).transpose(1, 2).reshape(x.shape))


class Opaque(PartsFirst):
    def forward(self, x):
        parts = self.qkv(x).detach().numpy().reshape(*x.shape[:2], 3, self.h, -1)
        q, k, v = torch.from_numpy(parts.transpose(2, 0, 3, 1, 4))
        return self.out(attend(q, k, v).transpose(1, 2).flatten(2))


def size(model):
    return sum(p.numel() for p in model.parameters() if p.ndim == 2 or p.shape[-1] == 1)


def without_half(model, x, **options):
    optimizer = torch.optim.SGD(model.parameters(), lr=0)
    handle = px.sparsify(model, optimizer, px.Heads(0.5), steps=1, example_inputs=x, **options)
    optimizer.step()
    return px.shrink(model.eval(), x), handle


BLOCKS = [PartsFirst, HeadsFirst, HeadsLast, GroupedAndRotary, Convolutional, Torchs]


@pytest.mark.parametrize("block", [*BLOCKS, lambda: Torchs(kdim=6, vdim=10, batch_first=True)])
def test_half_of_any_attention_goes_and_comes_back_from_a_file_or_a_pickle(block, tmp_path):
    def build():
        return nn.Sequential(block(), nn.LayerNorm(16), block())

    torch.manual_seed(0)
    model, other = build(), torch.randn(5, 3, 16)
    small, _ = without_half(model, torch.randn(2, 6, 16))
    assert size(small) == size(model) // 2
    px.save_pruned(small, tmp_path / "file")
    loaded = px.load_pruned(build(), tmp_path / "file")
    for each in small, loaded, pickle.loads(pickle.dumps(small)):
        torch.testing.assert_close(each(other), model(other))
    px.save_pruned(model, tmp_path / "whole")
    torch.testing.assert_close(px.load_pruned(loaded, tmp_path / "whole")(other), model(other))


def test_only_the_numbers_that_must_change_do():
    small, _ = without_half(model := nn.Sequential(PartsFirst()), torch.randn(2, 6, 16))
    assert (small[0].h, small[0].d, small[0].number, model[0].h) == (2, 4, 4, 4)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("need_weights", [False, True])
@pytest.mark.parametrize("masks", ["none", "bool", "float for each head"])
def test_narrow_attention_is_torchs_with_the_other_heads_silent(
    batch, batch_first, need_weights, masks
):
    torch.manual_seed(0)
    model = Torchs(batch_first=batch_first)
    small, _ = without_half(model, torch.randn(4, 4, 16))
    kept = model.out.out_proj.weight.view(16, 4, 4).any(dim=2).any(dim=0)
    q, k = (torch.randn(*batch, n, 16) for n in (5, 6))
    q, k = (x if batch_first or not batch else x.transpose(0, 1) for x in (q, k))
    options, own = {"need_weights": need_weights, "average_attn_weights": False}, {}
    if masks == "bool":
        options["attn_mask"] = torch.ones(5, 6).triu(1).bool()
        options["key_padding_mask"] = (torch.arange(6) == 2).expand(*batch, 6)
    elif masks != "none":
        mask = torch.randn(*batch, 4, 5, 6)
        options["attn_mask"], own["attn_mask"] = (
            mask.flatten(0, -3),
            mask[..., kept, :, :].flatten(0, -3),
        )
    (found, weights), (wanted, all_weights) = (
        small.out(q, k, k, **options | own),
        model.out(q, k, k, **options),
    )
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(weights, all_weights[..., kept, :, :] if need_weights else None)


@pytest.mark.filterwarnings("ignore:.*nested")
def test_torchs_transformer_loses_heads_and_keeps_off_its_fused_kernels():
    torch.manual_seed(0)
    model = nn.Transformer(16, 4, 2, 1, 24, batch_first=True)
    small, _ = without_half(model, x := (torch.randn(2, 6, 16), torch.randn(2, 5, 16)))
    assert {m.num_heads for m in small.modules() if isinstance(m, nn.MultiheadAttention)} == {2}
    assert type(model.encoder.layers[0].self_attn) is nn.MultiheadAttention
    padding = torch.arange(6).expand(2, 6) > 3
    masks = {"src_key_padding_mask": padding, "memory_key_padding_mask": padding}
    with torch.no_grad():
        torch.testing.assert_close(small(*x, **masks), model(*x, **masks))


def test_what_cannot_be_cut_is_spared_with_its_reason():
    model = nn.Sequential(WithTheInputsWidth(), nn.LayerNorm(16), HeadsFirst())
    small, handle = without_half(model, torch.randn(2, 6, 16))
    assert "reshape with the input's width" in handle.spared["0.qkv.weight"]
    assert (small[0].h, small[2].h) == (4, 2)


def test_attention_that_no_trace_sees_can_be_registered():
    class Mine(Opaque):
        pass

    model, x = nn.Sequential(Mine()), torch.randn(2, 6, 16)
    with pytest.raises(ValueError, match="register_attention"):
        without_half(model, x)
    px.register_attention(Mine, projections={"qkv": 3}, output="out", heads="count")
    with pytest.raises(ValueError, match="'count', but has no such whole number"):
        without_half(model, x)
    px.register_attention(Mine, projections={"qkv": 5}, output="out", heads="h")
    with pytest.raises(ValueError, match="not 5 times 4"):
        without_half(model, x)
    px.register_attention(Mine, projections={"qkv": 3}, output="out", heads="h")
    small, _ = without_half(model, x)
    assert small[0].h == 2
    torch.testing.assert_close(small(x), model(x))


@pytest.mark.parametrize("name", ["BERT", "Llama", "Qwen2", "timm DeiT"])
def test_the_listed_families_need_no_example_and_lose_the_same_heads(name):
    build, inputs = ARCHITECTURES[name]
    model = build()
    for own, x in (model, inputs(False)), (twin := copy.deepcopy(model), None):
        optimizer = torch.optim.SGD(own.parameters(), lr=0)
        px.sparsify(own, optimizer, px.Heads(0.5), steps=1, example_inputs=x)
        optimizer.step()
    torch.testing.assert_close(model.state_dict(), twin.state_dict(), atol=0, rtol=0)


def test_other_families_ask_for_an_example():
    model = nn.Sequential(HeadsFirst())
    with pytest.raises(ValueError, match="pass example_inputs="):
        px.sparsify(model, torch.optim.SGD(model.parameters()), px.Heads(0.5), steps=1)


@pytest.mark.filterwarnings("ignore:the config of")
@pytest.mark.parametrize("kernel", ["eager", "sdpa"])
@pytest.mark.parametrize("name", ["GPT-2", "Gemma, one key", "Phi-3", "T5"])
@pytest.mark.slow
def test_a_model_that_prune_has_cut_generates_as_the_masked_one(name, kernel):
    torch.manual_seed(0)
    build, inputs = ARCHITECTURES[name]
    model = build().eval()
    model = type(model)(
        type(model.config).from_dict(model.config.to_dict(), attn_implementation=kernel)
    ).eval()
    px.prune(model, [x := inputs(False)], [px.Channels(0.5), px.Heads(0.5)])
    small = px.shrink(model, x)
    options = {"max_new_tokens": 4, "output_logits": True, "return_dict_in_generate": True}
    padded = {"input_ids": x["input_ids"], "attention_mask": x["attention_mask"].tril(6).flip(1)}
    found, wanted = (m.generate(**padded, **options).logits for m in (small, model))
    torch.testing.assert_close(found, wanted)
    assert size(small) < 0.8 * size(model)
