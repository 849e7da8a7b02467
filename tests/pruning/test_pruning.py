import pytest
import torch
from torch import nn
from torch.nn.utils import prune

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
