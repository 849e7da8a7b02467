"""Output heads as found by running the model, and experts that the data seldom reaches."""

import pytest
import torch
import transformers as hf
from torch import nn

import torch_proxas as px
from tests.pruning.zoo import SIZES
from tests.support import descend


class Tasks(nn.Module):
    """Neither names nor order tell its heads, and it returns its features too."""

    def __init__(self):
        super().__init__()
        self.a, self.b, self.out, self.style = (nn.Linear(8, n) for n in (2, 8, 8, 8))

    def forward(self, x):
        features = self.out(x).relu() * self.style(x)
        return {"first": self.a(features).softmax(1), "second": self.b(features), "z": features}


def chosen(call, model, x):
    if call == "prune":
        return px.prune(model, [x], 0.5)
    return px.sparsify(model, torch.optim.SGD(model.parameters()), 0.5, steps=1, example_inputs=x)


@pytest.mark.parametrize("call", ["sparsify", "prune"])
def test_heads_side_by_side(call):
    result = chosen(call, Tasks(), torch.randn(32, 8))
    assert result.pruned == ("out.weight", "style.weight")
    assert result.spared["a.weight"] == result.spared["b.weight"] == "output head"


@pytest.mark.parametrize("call", ["sparsify", "prune"])
def test_clips_projections_are_heads_and_its_last_blocks_are_not(call):
    vision = {**SIZES, "image_size": 8, "patch_size": 4}
    model = hf.CLIPModel(hf.CLIPConfig(text_config=SIZES, vision_config=vision, projection_dim=4))
    x = {"input_ids": torch.randint(16, (4, 6)), "pixel_values": torch.randn(4, 3, 8, 8)}
    heads = {name for name, why in chosen(call, model, x).spared.items() if why == "output head"}
    assert heads == {"visual_projection.weight", "text_projection.weight"}


def test_inputs_that_do_not_run_leave_the_guess():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 2))
    assert chosen("sparsify", model, torch.ones(1, 3)).pruned == ("0.weight",)


@pytest.mark.parametrize("kind", [torch.optim.AdamW, torch.optim.Adafactor])
def test_experts_that_are_seldom_used_keep_their_share(kind):
    class Mixture(nn.Module):
        def __init__(self):
            super().__init__()
            self.first = nn.Linear(16, 16)
            self.experts = nn.ModuleList(nn.Linear(16, 16) for _ in range(4))

        def forward(self, x):
            gates = (1, 1, 1e-4, 0)
            return sum(g * own(self.first(x)) for g, own in zip(gates, self.experts, strict=True))

    optimizer = kind((model := Mixture()).parameters(), 1e-3)
    px.sparsify(model, optimizer, 0.5, steps=20, include="*")
    descend(optimizer, lambda: model(torch.randn(8, 16)).square().mean(), 20)
    assert all(90 < expert.weight.count_nonzero() < 170 for expert in model.experts)


def test_a_head_that_runs_only_in_training():
    class Helped(Tasks):
        def forward(self, x):
            features = self.out(x) * self.style(x)
            return (self.a(features), self.b(features)) if self.training else self.b(features)

    assert chosen("sparsify", Helped(), torch.randn(4, 8)).spared["a.weight"] == "output head"
