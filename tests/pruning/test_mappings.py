"""A mapping as the target: each part of the model gets its own."""

import copy

import pytest
import torch
from torch import nn

import torch_proxas as px
from tests.pruning.zoo import ZOO, loss_of
from tests.support import same

X = torch.randn(16, 8, generator=torch.Generator().manual_seed(0))


def chain():
    torch.manual_seed(0)
    sizes = [(8, 16), (16, 16), (16, 12), (12, 4)]
    return nn.Sequential(*(m for size in sizes for m in (nn.Linear(*size), nn.Tanh())))[:-1]


def start(target, model=None, **options):
    model = model or chain()
    optimizer = torch.optim.AdamW(model.parameters(), 0.01)
    options.setdefault("example_inputs", X)
    return model, optimizer, px.sparsify(model, optimizer, target, steps=10, **options)


def train(model, optimizer, steps=10, loss=lambda model: (model(X) - 1).square().mean()):
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model).backward()
        optimizer.step()
    return {name: int((p == 0).sum()) for name, p in model.named_parameters() if p.ndim > 1}


def test_each_key_gets_its_target_and_the_rest_is_spared():
    model, optimizer, handle = start({"0": 0.75, "4.weight": px.NM(1, 4)})
    assert list(train(model, optimizer).values()) == [96, 0, 144, 0]
    assert px.NM(1, 4).value(model[4].weight) == 0
    assert handle.pruned == ("0.weight", "4.weight") and "no key" in handle.spared["2.weight"]
    assert "4.weight: NM(n=1, m=4)" in repr(handle)


def test_keys_that_share_one_target_object_do_not_share_a_pool():
    model, half = chain(), px.Sparsity(0.5)
    model[0].weight.data *= 100
    assert list(train(*start({"0": half, "2": half}, model)[:2]).values()) == [64, 128, 0, 0]


@pytest.mark.parametrize("target", [0.6, px.NM(2, 4), px.L1(0.5)], ids=repr)
def test_a_key_for_everything_equals_the_plain_target(target):
    runs = [start(each)[:2] for each in (target, {"*": target})]
    assert train(*runs[0]) == train(*runs[1])
    assert same(*(model.state_dict() for model, _ in runs))


@pytest.mark.parametrize("key", ["6", "6.weight", "6*", nn.Linear], ids=repr)
def test_a_key_that_names_the_head_prunes_it(key):
    assert "6.weight" in start({key: 0.5})[2].pruned


def test_a_pattern_passes_over_routers():
    handle = start({"*.mlp.*": 0.8, "*.self_attn.*": px.NM(2, 4)}, ZOO["Mixtral"][0]())[2]
    assert handle.spared["model.layers.0.mlp.gate.weight"] == "router"


def test_layers_lose_different_numbers_of_channels():
    model, optimizer, _ = start({"0": px.Channels(0.25), "2": px.Channels(0.75)})
    train(model, optimizer)
    assert [layer.out_features for layer in px.shrink(model, X)[::2]] == [12, 4, 12, 4]


def test_channels_heads_and_a_pattern_in_one_run():
    tokens = torch.randint(16, (2, 6))
    target = {"*.0.intermediate": px.Channels(0.5), "*.1.attention": px.Heads(0.5)} | {
        "*.0.attention": px.NM(2, 4)
    }
    model, optimizer, _ = start(target, ZOO["BERT"][0](), example_inputs=tokens)
    zeros = train(model, optimizer, loss=lambda model: loss_of(model, "tokens"))
    assert zeros["bert.encoder.layer.0.attention.self.key.weight"] == 128
    with pytest.warns(UserWarning, match="config"):
        first, second = px.shrink(model, tokens).bert.encoder.layer
    assert [each.intermediate.dense.out_features for each in (first, second)] == [12, 24]
    assert second.attention.self.num_attention_heads == 1


def test_a_run_resumes_whatever_the_order_of_the_keys():
    target = {"0": px.Channels(0.5), "4": 0.5, "6": px.L1(0.1)}
    (model, optimizer, _), (twin, other, _) = start(target), start(dict(reversed(target.items())))
    train(model, optimizer, 2)
    twin.load_state_dict(model.state_dict())
    other.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert train(model, optimizer) == train(twin, other)
    assert same(model.state_dict(), twin.state_dict())


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b, self.out = nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(8, 2)

    def forward(self, x):
        return self.out(self.a(x) + self.b(x))


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({}, "empty mapping"),
        ({"*": 0.5, "2": 0.6}, r"2\.weight matches both '\*' and '2'"),
        ({"0": 0.5, "seven": 0.5}, "'seven', which matches no parameter"),
        ({"0.bias": 0.5}, r"no weight, but only 0\.bias"),
        ({"0": 0.5, "2": 50}, r"2\.weight.*write 90% as 0\.9"),
        ({"0": 0.5, "2": "2:4"}, r"2\.weight.*share of zeros"),
        ({"0": 0.5, "2": {"weight": 0.5}}, r"2\.weight"),
        ({"0": 0.5, "2": px.NM(2, 5)}, r"2\.weight.*does not fit"),
        ({"0": px.Channels(0.5), "2": 0.5}, r"2\.weight .* would also lose inputs"),
        (
            {"0": px.Channels(0.5), "6": px.Channels(0.5)},
            r"6\.weight: they are the model's outputs",
        ),
        ({"a": px.Channels(0.5), "b": px.Channels(0.25)}, r"a\.weight and b\.weight make the same"),
    ],
    ids=str,
)
def test_a_bad_mapping_names_the_weight_and_changes_nothing(target, message):
    model = Residual() if "a" in target else chain()
    before, optimizer = copy.deepcopy(model.state_dict()), torch.optim.SGD(model.parameters())
    with pytest.raises((ValueError, TypeError), match=message):
        px.sparsify(model, optimizer, target, steps=5, example_inputs=X)
    optimizer.step()
    assert same(model.state_dict(), before) and "prox_hooks" not in optimizer.param_groups[0]
