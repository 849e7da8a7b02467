"""`sparsify` on real architectures."""

import copy
import fnmatch
import math

import pytest
import torch
import transformers as hf
from torch import nn

import torch_proxas as px
from tests.pruning.zoo import SIZES, ZOO, loss_of
from tests.support import same

STEPS = 5


def start(name, target):
    torch.manual_seed(0)
    model = ZOO[name][0]()
    optimizer = torch.optim.AdamW(model.parameters(), 1e-2)
    return model, optimizer, px.sparsify(model, optimizer, target, steps=STEPS)


def train(name, model, optimizer, steps):
    for step in steps:
        torch.manual_seed(step)
        optimizer.zero_grad()
        loss_of(model, ZOO[name][1]).backward()
        optimizer.step()


@pytest.mark.parametrize("name", ZOO)
def test_the_default_choice_ends_at_the_target_and_resumes(name):
    model, optimizer, handle = start(name, 0.8)
    train(name, model, optimizer, range(2))
    saved = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    train(name, model, optimizer, range(2, STEPS))

    weights = px.pruning_masks(model)
    spared = {found for pattern in ZOO[name][2] for found in fnmatch.filter(weights, pattern)}
    assert set(handle.pruned) == weights.keys() - spared
    assert {*handle.pruned, *handle.spared} == dict(model.named_parameters()).keys()
    masks = torch.cat([weights[key].flatten() for key in handle.pruned])
    assert int((~masks).sum()) == math.ceil(round(0.8 * len(masks), 6))
    assert all(weights[key].any() for key in handle.pruned)
    assert all(weights[key].float().mean() > 0.9 for key in spared)

    resumed, optimizer, _ = start(name, 0.8)
    resumed.load_state_dict(saved[0]), optimizer.load_state_dict(saved[1])
    train(name, resumed, optimizer, range(2, STEPS))
    assert same(resumed.state_dict(), model.state_dict())


@pytest.mark.parametrize("name", ZOO)
def test_2_4_lies_along_the_inputs_of_all_that_it_can_tile(name):
    model, optimizer, handle = start(name, px.NM(2, 4))
    train(name, model, optimizer, range(STEPS))
    for key in handle.pruned:
        dim = 0 if name == "GPT-2" or key == "up.weight" else 2 if ".experts." in key else 1
        tiles = model.get_parameter(key).movedim(dim, -1).reshape(-1, 4)
        assert (tiles.count_nonzero(dim=1) == 2).all(), key
    misfits = [key for key, reason in handle.spared.items() if "does not fit" in reason]
    assert [model.get_parameter(key).shape[1] for key in misfits] == [3] * (
        ZOO[name][1] == "images"
    )


def heads_of(model):
    handle = px.sparsify(model, torch.optim.SGD(model.parameters()), 0.5, steps=1)
    return [name for name, reason in handle.spared.items() if reason == "output head"]


def test_only_a_real_head_counts_as_one():
    def parts(**modules):
        return nn.ModuleDict(modules)

    def stack():
        return nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 2)

    llama = hf.LlamaModel(hf.LlamaConfig(**SIZES))
    assert heads_of(llama) == heads_of(stack()) == heads_of(nn.Linear(4, 4)) == []
    assert heads_of(parts(body=llama, last=nn.Linear(4, 4))) == ["last.weight"]
    assert heads_of(parts(head=nn.Linear(4, 4), body=stack())) == ["head.weight"]
    two = parts(body=stack(), box_head=nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 2)))
    two.update({"class_head": nn.Linear(4, 5)})
    assert heads_of(two) == ["box_head.1.weight", "class_head.weight"]
    hidden = parts(conv=nn.Conv1d(2, 4, 1), fc=nn.Linear(4, 8), fc2=nn.Linear(8, 3))
    assert heads_of(hidden) == ["fc2.weight"]
    agent = parts(body=nn.Linear(4, 8), actor=nn.Linear(8, 3), critic=nn.Linear(8, 1))
    assert heads_of(agent) == ["actor.weight", "critic.weight"]
    generator = parts(fc=nn.Linear(4, 64), up=nn.ConvTranspose2d(16, 3, 2))
    assert heads_of(generator) == ["up.weight"]
