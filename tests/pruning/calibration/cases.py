"""Small models and measures that the tests of `prune` share."""

import copy
import itertools

import torch
from torch import nn

import torch_proxas as px
from tests.pruning.zoo import ZOO


def mlp(*widths, bias=True):
    torch.manual_seed(0)
    widths = widths or (8, 16, 16, 3)
    layers = [nn.Linear(a, b, bias) for a, b in itertools.pairwise(widths)]
    return nn.Sequential(*[part for layer in layers for part in (layer, nn.Tanh())][:-1])


def correlated(count=256, width=8):
    """Inputs that can stand in for each other, which magnitude pruning cannot know."""
    generator = torch.Generator().manual_seed(1)
    mixing = torch.randn(3, width, generator=generator)
    noise = 0.1 * torch.randn(count, width, generator=generator)
    return torch.randn(count, 3, generator=generator) @ mixing + noise


def from_zoo(name, count=32):
    torch.manual_seed(0)
    build, kind, _ = ZOO[name]
    tokens = torch.randint(1, 16, (count, 6))
    if kind == "pairs":
        return build().eval(), {"input_ids": tokens, "decoder_input_ids": tokens}
    return build().eval(), torch.randn(count, 3, 16, 16) if kind == "images" else tokens


def pruned(model, batches, target, **options):
    model = copy.deepcopy(model)
    px.prune(model, batches, target, **options)
    return model


@torch.no_grad()
def outputs(model, batch):
    result = model(**batch) if isinstance(batch, dict) else model(batch)
    return getattr(result, "logits", result).float()


def distance(model, dense, batch):
    return float((outputs(model, batch) - outputs(dense, batch)).norm())


@torch.no_grad()
def by_magnitude(model, names, share):
    model = copy.deepcopy(model)
    for weight in map(model.get_parameter, names):
        weight.copy_(px.Sparsity(share).prox(weight, 0))
    return model


def share_of_zeros(model, names):
    return float(torch.cat([model.get_parameter(n).flatten() == 0 for n in names]).double().mean())
