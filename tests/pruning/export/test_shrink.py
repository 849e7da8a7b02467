"""`shrink` keeps the outputs, and says what it left."""

import copy
import dataclasses
import random
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import prune
from torchvision.models.resnet import BasicBlock

import torch_proxas as px
from tests.pruning.shapes import NETS, Wired, conv, example_for, small_vit
from tests.support import mlp, same

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_shrinks(model, shape, widths):
    before = copy.deepcopy(model.state_dict())
    small, unseen = px.shrink(model, torch.randn(shape)), torch.randn(shape)
    assert same(model.state_dict(), before) and model.training
    assert [len(p) for p in small.parameters() if p.ndim > 1] == widths
    torch.testing.assert_close(small(unseen), copy.deepcopy(model).eval()(unseen))


@pytest.mark.parametrize("frozen", [False, True])
def test_shrink_folds_the_constant_of_a_dead_neuron(frozen):
    model = mlp(nn.BatchNorm1d(8)).requires_grad_(not frozen)
    model[0].weight.data[:3] = 0
    model[3].weight.data[0] = 0
    assert_shrinks(model, (5, 4), [5, 3])


def test_shrink_drops_channels_that_nothing_reads():
    model = nn.Sequential(
        nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Conv2d(4, 2, 3, padding=1)
    )
    model[3].weight.data[:, 1:3] = 0
    assert_shrinks(model, (2, 1, 6, 6), [2, 2])


def test_shrink_through_a_flatten():
    model = nn.Sequential(
        nn.Conv2d(1, 4, 3), nn.Sigmoid(), nn.Flatten(), nn.Linear(16, 2, bias=False)
    )
    model[0].weight.data[1] = 0
    assert_shrinks(model, (2, 1, 4, 4), [3, 2])


def test_a_residual_block_shrinks_once_silenced():
    model = nn.Sequential(nn.Conv2d(1, 4, 1), BasicBlock(4, 4), nn.Conv2d(4, 2, 1))
    model[1].conv1.weight.data[:2] = 0
    model[1].conv2.weight.data[0] = 0  # The skip connection still carries this channel.
    model[1].bn1.bias.data += 1
    with pytest.warns(UserWarning, match="silence_filters"):
        assert_shrinks(model, (2, 1, 5, 5), [4, 4, 4, 2])
    px.silence_filters(model, torch.randn(2, 1, 5, 5))
    optimizer = torch.optim.Adam(model.parameters(), 0.1)
    px.freeze_mask(model, optimizer)
    model(torch.randn(2, 1, 5, 5)).square().sum().backward()
    optimizer.step()
    with pytest.warns(UserWarning, match="1.conv2: other layers still"):
        assert_shrinks(model, (2, 1, 5, 5), [4, 2, 4, 2])


def test_shrink_keeps_what_a_layer_norm_counts():
    model = mlp(nn.LayerNorm(8))
    model[0].weight.data[:3] = 0
    model[3].weight.data[:, :3] = 0
    with pytest.warns(UserWarning, match="kept(?s:.*)0: .*normalises"):
        assert_shrinks(model, (5, 4), [8, 3])


def half_unread(function, dtype=torch.float32):
    net = Wired(function, first=nn.Linear(4, 8), last=nn.Linear(8, 4)).to(dtype)
    net.last.weight.data[:, 4:] = 0
    return net


# Each makes the unread neurons matter, in a way that only the outputs show or that the trace does.
MIXERS = {
    "softmax": lambda h: h.softmax(dim=-1),
    "norm": lambda h: F.normalize(h, dim=-1),
    "roll": lambda h: h.roll(1, -1),
    "mean": lambda h: h - h.mean(),
    "scale by width": lambda h: h * (1 + 0.002 * h.shape[-1]),
    "written width": lambda h: h.view(-1, 8),
    "through numpy": lambda h: h * float(abs(h.detach().float().numpy()).max()),
}
MASKS = {
    "none": lambda y: y,
    "infinite": lambda y: y.masked_fill(torch.arange(4) == 3, -torch.inf),
    "huge": lambda y: y.masked_fill(torch.arange(4) > 0, -1e9),
    "nan": lambda y: y.masked_fill(torch.arange(4) == 3, torch.nan),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("mixer", MIXERS)
def test_neurons_that_matter_stay(mixer, mask, dtype):
    net = half_unread(lambda n, x: MASKS[mask](n.last(MIXERS[mixer](n.first(x)))), dtype)
    net.first.bias.data[7] = 9
    with pytest.warns(UserWarning, match="kept(?s:.*)last: "):
        assert px.shrink(net, torch.randn(1, 4, dtype=dtype)).first.out_features == 8


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16, torch.float64])
@pytest.mark.parametrize("mask", MASKS)
def test_masks_noise_and_precision_do_not_stop_a_sound_cut(mask, dtype):
    def forward(net, x):
        with torch.autocast("cpu", enabled=dtype == torch.float32):
            y = net.last(net.first(x.mul_(2)).relu()).float()
        return MASKS[mask](y + torch.randn(4))

    net, x = half_unread(forward, dtype), torch.randn(5, 4, dtype=dtype)
    before = x.clone(), torch.get_rng_state()
    small = px.shrink(net, x)
    assert same(before, (x, torch.get_rng_state()))
    assert small.first.weight.shape == (4, 4) and small.first.weight.dtype == dtype


@pytest.mark.parametrize("other", ["embedding", "input", "gate"])
def test_one_example_does_not_make_a_channel_constant(other):
    def forward(net, i, x):
        terms = {"embedding": net.table(i), "input": x.repeat(1, 2), "gate": x[:, :1]}
        return net.last(net.first(x) + terms[other])

    net = Wired(forward, table=nn.Embedding(9, 8), first=nn.Linear(4, 8), last=nn.Linear(8, 2))
    net.first.weight.data[:4] = 0
    i, x = torch.arange(9), torch.randn(9, 4)
    with pytest.warns(UserWarning, match="kept"):
        torch.testing.assert_close(px.shrink(net, (i[:1], x[:1]))(i, x), net(i, x))


def test_a_branch_that_the_example_skips_keeps_its_inputs():
    net = half_unread(lambda n, x: (n.last if x.sum() > 0 else n.other)(n.first(x)))
    net.other = nn.Linear(8, 4)
    with pytest.warns(UserWarning, match="other.weight may read them"):
        small = px.shrink(net, torch.ones(1, 4))
    assert torch.equal(small(-torch.ones(4)), net(-torch.ones(4)))


def test_features_that_are_returned_stay():
    Outputs = dataclasses.make_dataclass("Outputs", ["features", "logits"])
    net = half_unread(lambda n, x: [Outputs(h := n.first(x), n.last(h))])
    assert px.shrink(net, torch.randn(2, 4)).first.out_features == 8


def test_a_zero_factor_and_what_only_it_reads_go():
    def forward(net, x):
        hidden = net.first(x)
        return net.down(F.silu(net.gate(hidden)) * net.up(hidden))

    layers = {name: nn.Linear(6, 6, bias=False) for name in ("first", "gate", "up", "down")}
    net = Wired(forward, **layers)
    net.up.weight.data[:3] = net.up.weight.data[:, 0] = net.gate.weight.data[3:, 0] = 0
    assert_shrinks(net, (2, 6), [5, 3, 3, 6])


def test_a_model_that_takes_one_mapping_still_gets_it():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.body = mlp()

        def forward(self, batch):
            return self.body(batch["x"])

    net = Net()
    net.body[0].weight.data[:2] = 0
    assert px.shrink(net, {"x": torch.randn(2, 4)}).body[0].out_features == 6


def test_the_model_runs_four_times_however_many_sets_it_has():
    model, calls = NETS["dense"][0](), []
    for name, p in model.named_parameters():
        if name.endswith("conv2.weight"):
            p.data[:, :2] = 0
    model.register_forward_hook(lambda *_: calls.append(1))
    assert px.shrink(model, example_for("images")).features[4].denselayer1.conv1.out_channels == 6
    assert len(calls) == 4


def test_a_dense_model_comes_back_whole_and_in_silence():
    model = small_vit()
    assert same(px.shrink(model, example_for("images")).state_dict(), model.state_dict())


def test_silencing_touches_only_what_shrink_then_removes():
    model, x = mlp(nn.LayerNorm(8)), torch.randn(5, 4)
    model[0].weight.data[:3] = 0
    before = copy.deepcopy(model.state_dict())
    px.silence_filters(model, x)
    assert same(model.state_dict(), before)
    model = nn.Sequential(conv(1, 4), nn.Sigmoid(), conv(4, 2))
    model[0].weight.data[:3] = 0
    px.silence_filters(model, torch.randn(1, 1, 4, 4))
    assert_shrinks(model, (1, 1, 4, 4), [1, 2])


LAYERS = [
    lambda: conv(4, 4),
    lambda: conv(4, 4, 1),
    lambda: conv(4, 4, 1, bias=False),
    lambda: conv(4, 4, padding_mode="replicate"),
    lambda: conv(4, 4, groups=2),
    lambda: conv(4, 4, groups=4),
    lambda: nn.ConvTranspose2d(4, 4, 2, stride=2),
    lambda: nn.BatchNorm2d(4),
    lambda: nn.GroupNorm(2, 4),
    lambda: nn.AvgPool2d(3, 1, 1),
    lambda: nn.MaxPool2d(3, 1, 1),
    lambda: nn.ZeroPad2d(1),
    lambda: nn.ReLU(inplace=True),
    lambda: nn.Sigmoid(),
    lambda: nn.Softmax(1),
    lambda: Wired(lambda n, x: x + n.body(x), body=conv(4, 4, 1)),
    lambda: Wired(lambda n, x: x * n.body(x.mean((2, 3)))[..., None, None], body=nn.Linear(4, 4)),
    lambda: Wired(lambda n, x: n.body(torch.cat([x, x.tanh()], 1)), body=conv(8, 4, 1)),
]


@pytest.mark.usefixtures("float64")
def test_random_networks_keep_their_outputs_on_inputs_of_another_size(monkeypatch):
    # The trace alone must be right, without the check of the outputs behind it.
    monkeypatch.setattr("torch_proxas.pruning._coupling._cut.gives", lambda *_: True)
    draw, shrunk = random.Random(0), 0
    for _ in range(150):
        middle = [build() for build in draw.choices(LAYERS, k=4)]
        model = nn.Sequential(conv(2, 4), *middle, conv(4, 2, 1)).eval()
        for p in model.parameters():
            p.data.normal_()
            for dim in range(min(p.ndim, 2)):
                p.data.movedim(dim, 0)[: draw.choice([0, 0, 1, 2]) * (p.shape[dim] > 2)] = 0
        with warnings.catch_warnings(action="ignore"):
            small = px.shrink(model, torch.randn(1, 2, 2, 2))
        x = torch.randn(3, 2, 5, 4)
        torch.testing.assert_close(small(x), model(x))
        shrunk += small[0].out_channels < 4
    assert shrunk > 40


@pytest.mark.parametrize("finish", [lambda y: y, lambda y: y.argmax(dim=-1)])
def test_zeros_as_the_example_and_labels_as_the_result_hide_nothing(finish):
    net = half_unread(lambda n, x: finish(n.last((h := n.first(x)) / h.shape[-1] ** 0.5)))
    net.first.bias.data.zero_()
    with pytest.warns(UserWarning, match="kept"):
        assert px.shrink(net, torch.zeros(1, 4)).first.out_features == 8


def test_a_write_through_one_view_reaches_the_others(monkeypatch):
    def forward(net, x):
        view = (hidden := net.first(x)).view(len(x), -1)
        hidden += x[:, :1]
        return net.last(view)

    monkeypatch.setattr("torch_proxas.pruning._coupling._cut.gives", lambda *_: True)
    net = Wired(forward, first=nn.Linear(4, 8), last=nn.Linear(8, 2))
    net.first.weight.data[:4] = 0
    with pytest.warns(UserWarning, match="kept"):
        assert_shrinks(net, (1, 4), [8, 2])


def test_a_learned_stand_in_is_no_constant():
    def forward(net, x, condition=None):
        condition = net.null.expand(len(x), -1) if condition is None else condition
        return net.last(torch.cat([net.first(condition).relu(), condition, x], dim=1))

    null = nn.Parameter(torch.randn(1, 3))
    net = Wired(forward, null=null, first=nn.Linear(3, 5), last=nn.Linear(12, 2))
    assert same(px.shrink(net, torch.randn(2, 4)).state_dict(), net.state_dict())


@pytest.mark.parametrize("width", [4, 4 + 2, 4 * 9])
def test_an_idle_head_may_read_channels_flattened_or_concatenated(width):
    layers = {"first": conv(1, 4), "last": conv(4, 2), "idle": nn.Linear(width, 1)}
    net = Wired(lambda n, x: n.last(n.first(x)), **layers)
    net.last.weight.data[:, :2] = 0
    with pytest.warns(UserWarning, match="idle.weight may read"):
        assert px.shrink(net, torch.randn(1, 1, 3, 3)).first.out_channels == 4


def test_a_new_adapter_keeps_its_rank():
    net = Wired(lambda n, x: n.lora_B(n.lora_A(x)), lora_A=nn.Linear(4, 3), lora_B=nn.Linear(3, 4))
    net.lora_B.weight.data.zero_()
    assert_shrinks(net, (2, 4), [3, 4])


def test_zero_depthwise_and_masked_filters_are_named():
    model = nn.Sequential(conv(1, 4), conv(4, 4, groups=4), conv(4, 4), conv(4, 2))
    model[1].weight.data[0] = 0
    prune.ln_structured(model[2], "weight", 0.5, n=2, dim=0)
    with pytest.warns(UserWarning, match="(?s)1: a depthwise.*2: the weight is under torch.nn"):
        px.shrink(model, torch.randn(1, 1, 3, 3))
