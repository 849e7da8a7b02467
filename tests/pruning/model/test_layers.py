"""The layer table, as the calls that are older than it use it."""

import copy
import warnings

import pytest
import torch
import transformers
from torch import nn
from torch.nn.utils import parametrizations, prune
from torchvision.models.convnext import CNBlock
from transformers.models.gpt_oss.modeling_gpt_oss import GptOssExperts
from transformers.models.llama4.modeling_llama4 import Llama4TextExperts
from transformers.models.mixtral.modeling_mixtral import MixtralExperts
from transformers.pytorch_utils import Conv1D

import torch_proxas as px
from tests.support import Job, assert_models_close, build, descend, every_kind, mlp, same

EXPERTS = {"hidden_size": 8, "intermediate_size": 12, "num_local_experts": 3}


class Kernel(nn.Module):
    def __init__(self):
        super().__init__()
        self.kernel, self.table = (nn.Parameter(torch.randn(8, 3)) for _ in "ab")


px.register_layer(Kernel, {"kernel": (-2, -1)})

# Each with the dimension that its forward pass sums over.
LAYERS = {
    "linear": (lambda: nn.Linear(8, 3), 1),
    "GPT-2": (lambda: Conv1D(3, 8), 0),
    "transposed": (lambda: nn.ConvTranspose2d(8, 6, 2, groups=2), 0),
    "recurrent": (lambda: nn.GRU(8, 4, 2, bidirectional=True), 1),
    "Mixtral": (lambda: MixtralExperts(transformers.MixtralConfig(**EXPERTS)), 2),
    "GPT-OSS": (lambda: GptOssExperts(transformers.GptOssConfig(**EXPERTS)), 1),
    "Llama 4": (lambda: Llama4TextExperts(transformers.Llama4TextConfig(**EXPERTS)), 1),
    "registered": (Kernel, 0),
}


@pytest.mark.parametrize("kind", ["sgd", "hook"])
@pytest.mark.parametrize("name", LAYERS)
def test_2_4_runs_along_the_inputs_also_in_copies_and_averages(name, kind):
    layer, dim = LAYERS[name][0](), LAYERS[name][1]
    for p in layer.parameters():
        nn.init.normal_(p)
    groups, average = px.param_groups(layer, px.NM(2, 4)), copy.deepcopy(layer)
    layer, optimizer = copy.deepcopy((layer, build(kind, groups, 0.1, None, latent=True)))
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.step()
    px.project(average, layer, optimizer)
    for model in (layer, average):
        masks = px.pruning_masks(model)
        assert len(masks) == len(groups[0]["params"])
        for mask in masks.values():
            assert (mask.movedim(dim, -1).reshape(-1, 4).sum(dim=1) == 2).all()


def test_a_tile_never_spans_two_groups_of_a_transposed_convolution():
    with pytest.raises(ValueError, match="cannot tile"):
        px.param_groups(nn.ConvTranspose1d(8, 4, 1, groups=4), px.NM(2, 4))


def test_an_error_lists_every_weight_that_does_not_fit_ready_to_paste():
    model = nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 5), nn.Linear(5, 2))
    with pytest.raises(ValueError, match=r"exclude=\['0.weight', '2.weight'\]"):
        px.param_groups(model, px.NM(2, 4))


def test_register_layer_spares_the_rest_and_names_mistakes():
    assert list(px.pruning_masks(Kernel())) == ["kernel"]
    for weights, message in [({"kernal": (0, 1)}, "lacks"), ({"kernel": (0, -2)}, "different")]:
        kind = type("Wrong", (Kernel,), {})
        px.register_layer(kind, weights)
        with pytest.raises(ValueError, match=message):
            px.param_groups(kind(), px.L1(1))
    with pytest.raises(TypeError, match="subclass"):
        px.register_layer(Kernel(), {})


def test_gains_and_tokens_are_no_weights_but_embeddings_and_unknown_matrices_are():
    shapes = {"token": (1, 1, 4), "positions": (1, 5, 4), "row": (1, 4)}
    model = nn.ModuleDict({"block": CNBlock(4, 1e-6, 0), "words": nn.Embedding(5, 4)})
    model.update({"own": nn.ParameterDict({k: torch.ones(s) for k, s in shapes.items()})})
    blocks = {f"block.block.{i}.weight" for i in (0, 3, 5)}
    assert px.pruning_masks(model).keys() == {*blocks, "words.weight", "own.positions", "own.row"}
    assert len(px.param_groups(model, px.L1(1))[0]["params"]) == 6


@every_kind
def test_a_lazy_layer_is_pruned(kind):
    model = nn.Sequential(nn.LazyLinear(8), nn.Linear(8, 3))
    optimizer = build(kind, px.param_groups(model, px.NM(2, 4)), 0.1, None, latent=True)
    model(torch.ones(4))
    descend(optimizer, lambda: model(torch.ones(4)).sum(), 2)
    assert [row.zeros for row in px.sparsity_report(model).layers] == [16, 12]


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize(
    "wrap", [parametrizations.weight_norm, nn.utils.weight_norm, parametrizations.orthogonal]
)
def test_a_reparametrized_weight_is_left_dense_aloud(wrap):
    model = mlp()
    wrap(model[0])
    with pytest.warns(UserWarning, match=r"left dense: 0\.weight \((weight_norm|param)"):
        job = Job("sgd", model, prox=px.Sparsity(0.9))
    report = px.sparsity_report(job.train().model)
    assert [(row.name, row.zeros) for row in report.layers] == [("0.weight", 0), ("2.weight", 22)]


@pytest.mark.parametrize("wrap", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_spectral_norm_keeps_its_zeros(wrap):
    model = mlp()
    wrap(model[0])
    Job("sgd", model, prox=px.NM(2, 4)).train()
    model(torch.ones(4))
    before = copy.deepcopy(model.state_dict())
    assert px.sparsity_report(model).sparsity == 0.5 and same(model.state_dict(), before)
    assert int((model[0].weight == 0).sum()) == 16


def test_reports_count_the_zeros_in_use_and_the_filters_of_the_outputs():
    model = nn.Sequential(nn.Linear(5, 4), Conv1D(3, 4))
    prune.l1_unstructured(model[0], "weight", 0.25)
    model[1].weight.data[:, 0] = 0
    report = px.sparsity_report(model)
    assert [row[3:] for row in report.layers] == [(5, 0), (4, 1)] and "1/3" in repr(report)
    assert torch.equal(px.pruning_masks(model)["0.weight"], model[0].weight_mask.bool())


@pytest.mark.parametrize("name", ["lora_B", "zero_convolution"])
def test_a_frozen_mask_lets_a_layer_that_starts_at_zero_learn(name):
    model = nn.Sequential(nn.Linear(4, 4))
    model.add_module(name, nn.Linear(4, 2))
    for p in (model[0].weight[:, 0], model[1].weight, model[1].bias):
        nn.init.zeros_(p)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        px.freeze_mask(model, optimizer)
    descend(optimizer, lambda: model(torch.ones(4)).sum(), 2)
    assert model[1].weight.all() and model[1].bias.all() and not model[0].weight[:, 0].any()
    assert len(caught) == (name != "lora_B")


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.linspace(1, 2, 8).view(1, 1, 8))

    def forward(self, x):
        return x * self.gain[0]


@pytest.mark.parametrize("kind", ["sgd", "sarah", "hook"])
def test_a_checkpoint_that_counted_a_gain_as_a_weight_still_loads(kind):
    old, new = (Job(kind, mlp(Gain()), prox=px.L1(0), momentum=0.9) for _ in "ab")
    by_shape = [[p for p in old.model.parameters() if (p.ndim > 1) == big] for big in (True, False)]
    groups = [{"params": by_shape[0], "prox": px.L1(0)}, {"params": by_shape[1], "prox": None}]
    if kind == "hook":
        old.optimizer = torch.optim.SGD(groups, 0.1, momentum=0.9)
        old.owner = px.attach_prox(old.optimizer, None)
    else:
        old.optimizer = old.owner = build(kind, groups, 0.1, None, momentum=0.9)
    old.train(1)
    for name in ("optimizer", "owner", "model", "sampler"):
        saved = copy.deepcopy(getattr(old, name).state_dict())
        for part in [saved, *saved.get("param_groups", [])]:
            part.pop("prox_hooks", None)
            part.update({"format_version": 1} if "format_version" in part else {})
        getattr(new, name).load_state_dict(saved)
    assert_models_close(new.train(1).model, old.train(1).model, 0)
