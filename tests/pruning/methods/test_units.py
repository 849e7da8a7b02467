"""`Channels` and `Heads`, from `sparsify` to a smaller model that loads again."""

import copy
import fnmatch
import pickle

import numpy as np
import pytest
import schedulefree
import torch
import torch_pruning
import transformers as hf
from torch import nn
from torchvision import models

import torch_proxas as px
from tests.pruning.shapes import (
    NETS,
    Wired,
    between,
    conv,
    example_for,
    language_model,
    result,
    small_vit,
)
from tests.pruning.zoo import SIZES, ZOO
from tests.support import OURS, descend, mlp, same
from torch_proxas.pruning._scores._surgeon import refitted, removal_costs

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torch_proxas", "error:kept")
STEPS = 10
HALF = px.Channels(0.5)


def train(model, optimizer, kind, steps):
    for step in steps:
        torch.manual_seed(step)
        optimizer.zero_grad()
        (result(model, example_for(kind)) - 1).square().mean().backward()
        optimizer.step()


def start(build, kind, target=HALF, steps=STEPS, **options):
    torch.manual_seed(0)
    model, example = build(), example_for(kind, rows=1)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-2)
    handle = px.sparsify(model, optimizer, target, steps=steps, example_inputs=example, **options)
    return model, optimizer, handle


def shrunk(build, kind, target=HALF, **options):
    model, optimizer, _ = start(build, kind, target, **options)
    train(model, optimizer, kind, range(4))
    small, unseen = px.shrink(model, example_for(kind, rows=1)), example_for(kind)
    torch.testing.assert_close(result(small, unseen), result(model.eval(), unseen))
    return model, small


def size(model):
    return sum(p.numel() for p in model.parameters())


@pytest.mark.parametrize("name", NETS)
def test_half_the_channels_go_and_the_model_loads_again(name, tmp_path):
    build, kind, patterns = NETS[name]
    model, small = shrunk(build, kind)
    weights = dict(small.named_parameters())
    dim = int(name in ("GPT-2", "Mixtral"))
    for pattern in patterns:
        keys = fnmatch.filter(weights, pattern)
        assert keys
        for key in keys:
            layer = model.get_submodule(key.rpartition(".")[0])
            side = 1 if isinstance(layer, nn.ConvTranspose2d) else dim
            assert 2 * weights[key].shape[side] == model.get_parameter(key).shape[side], key
    px.save_pruned(small, tmp_path / "file")
    loaded, example = px.load_pruned(build(), tmp_path / "file").eval(), example_for(kind)
    assert repr(loaded) == repr(small)
    assert torch.equal(result(loaded, example), result(small, example))
    train(loaded.train(), torch.optim.SGD(loaded.parameters()), kind, range(1))
    if kind != "images":
        small.save_pretrained(tmp_path)
        assert same(type(small).from_pretrained(tmp_path).state_dict(), small.state_dict())


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NETS if name != "Mixtral"])
def test_a_shrunk_model_exports(name):
    build, kind, _ = NETS[name]
    small, example = shrunk(build, kind)[1], example_for(kind)
    if kind == "images":
        exported = torch.export.export(small, (example,))
    else:
        example.update({} if name == "BERT" else {"use_cache": False})
        exported = torch.export.export(small, (), example)
    torch.testing.assert_close(result(exported.module(), example), result(small, example))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["resnet18", "resnet50", "mobilenet_v2", "efficientnet_b0", "densenet121"]
)
def test_cnns_get_the_shapes_that_torch_pruning_gives(name):
    model, x = models.get_model(name), torch.randn(2, 3, 32, 32)
    theirs = copy.deepcopy(model).eval()
    head = [layer for layer in theirs.modules() if isinstance(layer, nn.Linear)]
    importance = torch_pruning.importance.RandomImportance()
    torch_pruning.pruner.BasePruner(
        theirs, x, importance, pruning_ratio=0.5, ignored_layers=head
    ).step()
    optimizer = torch.optim.SGD(model.parameters())
    px.sparsify(model, optimizer, HALF, steps=1, example_inputs=x)
    optimizer.step()
    assert repr(px.shrink(model, x)) == repr(theirs)


ATTENTION = {
    "llama": (lambda: language_model("llama", num_key_value_heads=2), "tokens"),
    "mistral": (lambda: language_model("mistral", num_key_value_heads=4), "tokens"),
    "qwen2": (lambda: language_model("qwen2", num_key_value_heads=2), "tokens"),
    "bert": (ZOO["BERT"][0], "tokens"),
    "roberta": (lambda: language_model("roberta", is_decoder=True), "tokens"),
    "timm": (lambda: small_vit(qk_norm=True), "images"),
}


@pytest.mark.parametrize("name", ATTENTION)
def test_half_the_heads_go(name, tmp_path):
    build, kind = ATTENTION[name]
    if "bert" in name:
        with pytest.warns(UserWarning, match="use torch_proxas.save_pretrained"):
            model, small = shrunk(build, kind, [px.Heads(0.5), HALF])
    else:
        model, small = shrunk(build, kind, [px.Heads(0.5), HALF])
    for key, p in small.named_parameters():
        if p.ndim == 2 and any(word in key for word in (".attn.", "attention.", "self_attn.")):
            assert 2 * p.numel() == model.get_parameter(key).numel(), key
    px.save_pruned(small, tmp_path / "file")
    loaded, example = px.load_pruned(build(), tmp_path / "file").eval(), example_for(kind)
    assert torch.equal(result(loaded, example), result(small, example))
    if name in ("llama", "mistral", "qwen2"):
        loaded.save_pretrained(tmp_path)
        again, options = type(small).from_pretrained(tmp_path), {"max_new_tokens": 2}
        assert torch.equal(
            again.generate(**example, **options), model.generate(**example, **options)
        )
        assert model.config.num_attention_heads == 4


def test_uneven_widths_leave_the_config_alone():
    with pytest.warns(UserWarning, match="cannot describe"):
        small = shrunk(ZOO["Llama"][0], "tokens", exclude="*.0.mlp")[1]
    assert small.config.intermediate_size == SIZES["intermediate_size"]
    assert [layer.mlp.up_proj.out_features for layer in small.model.layers] == [24, 12]


@pytest.mark.parametrize(
    ("target", "kept"),
    [(px.Channels(0.3), 14), (px.Channels(0.3, round_to=4), 16), (px.Channels(0.99), 1)],
)
def test_the_count(target, kept):
    def build():
        return nn.Sequential(nn.Linear(16, 20), nn.ReLU(), nn.Linear(20, 2))

    assert shrunk(build, "images", target)[1][0].out_features == kept


def test_only_what_shrink_can_remove_is_pruned_and_the_rest_is_listed():
    def forward(net, x):
        fixed = net.fixed(x.flatten(1)).view(-1, 8)
        return net.last(net.free(net.norm(net.normed(fixed))).relu())

    def build():
        layers = {name: nn.Linear(8, 8) for name in ("normed", "free", "last")}
        return Wired(forward, fixed=nn.Linear(768, 8), norm=nn.LayerNorm(8), **layers)

    model, optimizer, handle = start(build, "images")
    assert handle.pruned == ("free.weight",) and "free.weight: 4 of 8 outputs" in repr(handle)
    assert "fewer of them" in handle.spared["fixed.weight"]
    assert "normalises" in handle.spared["normed.weight"]
    assert "outputs" in handle.spared["last.weight"]
    train(model, optimizer, "images", range(4))
    assert model.fixed.weight.all() and model.normed.weight.all()
    gone = ~model.free.weight.any(dim=1)
    assert gone.sum() == 4 and not (model.free.bias[gone].any() or model.last.weight[:, gone].any())


def test_include_goes_by_the_layers_that_make_channels():
    small = shrunk(ZOO["ResNet"][0], "images", include="*.conv1")[1]
    block = small.layer2[0]
    assert (block.conv1.weight.shape[:2], block.conv2.weight.shape[:2]) == ((64, 64), (128, 64))


@pytest.mark.parametrize(
    ("name", "target", "options", "message"),
    [
        ("ResNet", px.Heads(0.5), {}, "no attention with several heads in ResNet"),
        ("Llama", px.Heads(0.1), {}, "rounds to none of its"),
        ("Llama", HALF, {"include": "*.up_proj"}, "gate_proj.weight: not included"),
        ("BERT", HALF, {"exclude": "*.intermediate"}, "nothing to prune"),
        ("Llama", [HALF, px.NM(2, 4)], {}, "one Channels, one Heads or both"),
    ],
)
def test_refusals(name, target, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        start(*ZOO[name][:2], target, **options)


def test_an_excluded_depthwise_layer_keeps_its_channels():
    with pytest.raises(ValueError, match=r"coupled to 1\.weight: excluded"):
        start(*NETS["multiplier"][:2], exclude="1")


def test_channels_need_an_example():
    with pytest.raises(TypeError, match="example_inputs"):
        px.sparsify(model := mlp(), torch.optim.SGD(model.parameters()), HALF, steps=1)


@pytest.mark.parametrize("how", ["checkpoint", "copy", "pickle"])
def test_a_run_resumes_between_two_rounds(how):
    build, kind, _ = NETS["dense"]
    model, optimizer, _ = start(build, kind, steps=80)
    train(model, optimizer, kind, range(3))
    if how == "checkpoint":
        other = start(build, kind, steps=80)[:2]
        for part, source in zip(other, (model, optimizer), strict=True):
            part.load_state_dict(copy.deepcopy(source.state_dict()))
    else:
        pair = model, optimizer
        other = copy.deepcopy(pair) if how == "copy" else pickle.loads(pickle.dumps(pair))
    for net, stepper in ((model, optimizer), other):
        train(net, stepper, kind, range(3, 8))
    assert same(other[0].state_dict(), model.state_dict())


OPTIMIZERS = {
    **{kind: lambda params, kind=kind: OURS[kind](params, 0.1, momentum=0.5) for kind in OURS},
    "lbfgs": lambda params: torch.optim.LBFGS(params, 0.1, max_iter=3),
    "schedule-free": schedulefree.AdamWScheduleFree,
}


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_any_optimizer_ends_at_the_target_even_after_a_rewind(kind):
    model, x = mlp(), torch.randn(16, 4)
    dense, optimizer = copy.deepcopy(model.state_dict()), OPTIMIZERS[kind](model.parameters())
    px.sparsify(model, optimizer, HALF, steps=STEPS, example_inputs=x)
    for _ in range(2):
        getattr(optimizer, "train", list)()
        model.load_state_dict(dense)
        descend(optimizer, lambda: (model(x) - 1).square().mean(), steps=4)
        getattr(optimizer, "eval", list)()
        assert px.shrink(model, x)[0].out_features == 4


def test_an_average_takes_the_models_channels():
    model, optimizer, _ = start(*NETS["excite"][:2])
    average = torch.optim.swa_utils.AveragedModel(model)
    for step in range(4):
        train(model, optimizer, "images", [step])
        average.update_parameters(model)
    model_again = copy.deepcopy(average.module)
    px.project(average, model, optimizer)
    assert same(px.pruning_masks(average.module), px.pruning_masks(model))
    expected = size(px.shrink(model, example_for("images")))
    model.load_state_dict(model_again.state_dict())
    px.project(model, model, optimizer)
    assert size(px.shrink(model, example_for("images"))) == expected


@pytest.mark.parametrize("kind", [torch.optim.SGD, *OURS.values()])
def test_twin_neurons_merge_without_loss(kind):
    model, x = nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 32)), torch.randn(256, 4)
    model[0].weight.data[3], model[0].bias.data[3] = model[0].weight[0], model[0].bias[0]
    model[2].weight.data[:, [0, 3]] *= 2  # By size alone, the twins would stay.
    before, optimizer = model(x).detach(), kind(model.parameters(), 0.0)
    px.sparsify(model, optimizer, px.Channels(0.25), steps=1, example_inputs=x)
    descend(optimizer, lambda: (model(x) * torch.randn_like(before)).sum())
    assert px.shrink(model, x)[0].out_features == 3
    assert (model(x) - before).norm() < 0.05 * before.norm()


@pytest.mark.usefixtures("float64")
def test_costs_and_refits_are_those_of_least_squares():
    inputs, weight = torch.randn(40, 6) @ torch.randn(6, 6), torch.randn(3, 6)
    gram, units = inputs.T @ inputs, torch.tensor([2, 0, 2, -1, 1, 0])
    design = torch.cat([inputs, (0.01 * gram.trace() / 6).sqrt() * torch.eye(6)]).numpy()
    costs = removal_costs(weight, gram, units)
    for unit in range(3):
        kept = (units != unit).numpy()
        best, residuals, *_ = np.linalg.lstsq(design[:, kept], design @ weight.T.numpy())
        assert float(costs[units == unit].sum()) == pytest.approx(residuals.sum())
        np.testing.assert_allclose(refitted(weight, gram, units == unit)[:, kept], best.T)


def test_a_wrapped_hugging_face_model_gets_its_config():
    def build():
        return Wired(lambda net, x: net.body(x.flatten(1)[:, :6].abs().long())[0], body=body)

    body = hf.LlamaModel(hf.LlamaConfig(**SIZES))
    assert shrunk(build, "images")[1].body.config.intermediate_size == 12


def test_a_last_layer_of_zeros_hides_no_obstacle():
    net = Wired(
        lambda n, x: n.b((h := n.a(x)) / h.shape[-1]), a=nn.Linear(16, 8), b=nn.Linear(8, 2)
    )
    net.b.weight.data.zero_()
    with pytest.raises(ValueError, match=r"a\.weight: the forward pass"):
        start(lambda: net, "images")


def test_a_run_that_misses_the_target_says_so():
    model, optimizer, _ = start(*NETS["excite"][:2])
    model[0].requires_grad_(False)
    with pytest.warns(UserWarning, match="not every layer is at Channels"):
        train(model, optimizer, "images", range(3))


def test_loading_spares_a_shared_config_and_allows_training(tmp_path):
    px.save_pruned(shrunk(*NETS["Llama"][:2])[1], tmp_path / "file")
    teacher, example = ZOO["Llama"][0](), example_for("tokens")
    student = type(teacher)(teacher.config)
    optimizer = torch.optim.SGD(student.parameters())
    px.sparsify(student, optimizer, HALF, steps=STEPS, example_inputs=example)
    earlier = result(student, example)
    px.load_pruned(student, tmp_path / "file")
    result(student, example).sum().backward()
    assert earlier.requires_grad and student.model.config is student.config
    assert (teacher.config.intermediate_size, student.config.intermediate_size) == (24, 12)
    with pytest.raises(RuntimeError, match="resized after sparsify"):
        optimizer.step()


def test_a_grouped_convolution_that_shrinks_twice_loads_again(tmp_path):
    def build():
        return between(conv(8, 8, groups=4)).to(memory_format=torch.channels_last)

    once = shrunk(build, "images")[1]
    twice = shrunk(lambda: once, "images")[1]
    px.save_pruned(twice, tmp_path / "file")
    loaded = px.load_pruned(build(), tmp_path / "file")
    assert repr(loaded) == repr(twice) and loaded[1].groups == 2
    assert loaded[0].weight.is_contiguous(memory_format=torch.channels_last)
