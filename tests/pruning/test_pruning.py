import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torchvision.models.resnet import BasicBlock

import torch_proxas as px
from tests.support import Job, mlp, same


def test_param_groups_spare_biases_norms_and_exclusions():
    model = nn.ModuleDict(
        {
            "attention": nn.MultiheadAttention(4, 2, add_bias_kv=True),
            "norm": nn.LayerNorm((4, 4)),
            "batch": nn.BatchNorm1d(4),
            "head": nn.Linear(4, 3),
            "head2": nn.Linear(4, 3),
        }
    )
    names = {id(p): name for name, p in model.named_parameters()}
    pruned, rest = px.param_groups(model, px.L0(1), exclude=["head"])
    assert [names[id(p)] for p in pruned["params"]] == [
        "attention.in_proj_weight",
        "attention.out_proj.weight",
        "head2.weight",
    ]
    assert len(rest["params"]) == len(names) - 3 and rest["prox"] is None


@pytest.mark.parametrize(
    ("prox", "exclude", "message"),
    [
        (px.NM(2, 8), (), "'0.weight'"),
        (px.Group(px.L1(1), dim=2), (), "'0.weight'"),
        (px.L1(1), ["fc"], "'fc'"),
    ],
)
def test_param_groups_names_what_is_wrong(prox, exclude, message):
    with pytest.raises(ValueError, match=message):
        px.param_groups(mlp(), prox, exclude=exclude)


def test_report_masks_and_state_dict_agree():
    model = Job("sgd", prox=px.Sparsity(0.75), latent=True).train().model
    assert model.state_dict().keys() == mlp().state_dict().keys()
    report, masks = px.sparsity_report(model), px.pruning_masks(model)
    assert report.sparsity == 0.75
    assert [(row.name, row.zeros) for row in report.layers] == [
        (k, int((~m).sum())) for k, m in masks.items()
    ]
    other = mlp()
    prune.custom_from_mask(other[0], "weight", masks["0.weight"])
    assert torch.equal(other[0].weight == 0, model[0].weight == 0)
    model[2].weight.data.zero_()
    with pytest.warns(UserWarning, match=r"emptied 2\.weight"):
        px.sparsity_report(model)


@pytest.mark.parametrize("kind", ["hook", "sgd", "sarah"])
def test_a_frozen_mask_holds_against_old_momentum(kind):
    job = Job(kind, prox=px.L1(0), momentum=0.9).train(1)
    job.model[0].weight.data[:, ::2] = 0
    before, masks = job.model[0].weight.clone(), px.pruning_masks(job.model)
    frozen = px.freeze_mask(job.model, job.optimizer)
    assert same(px.pruning_masks(job.train(1).model), masks)
    assert not torch.equal(job.model[0].weight, before)
    frozen.remove()
    assert job.train(1).model[0].weight.all()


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
    assert_shrinks(model, (2, 1, 5, 5), [4, 2, 4, 2])


def test_shrink_keeps_what_a_layer_norm_counts():
    model = mlp(nn.LayerNorm(8))
    model[0].weight.data[:3] = 0
    model[3].weight.data[:, :3] = 0
    with pytest.warns(UserWarning, match="kept"):
        assert_shrinks(model, (5, 4), [8, 3])
