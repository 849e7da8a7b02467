"""Every kind of model, against the plain reference."""

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

import torch_proxas as px
from tests import reference
from tests.support import PROX, Job, assert_models_close, dataset, every_kind, mlp


class Counting(nn.Module):
    """Replaces its buffer instead of writing to it, and its output depends on it."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls = self.calls + 1
        return x * (1 + self.calls / 100)


class Sometimes(nn.Linear):
    """Whether it has a gradient differs between the two points of a step."""

    def forward(self, x):
        return super().forward(x) if int(1e4 * x.detach().abs().sum()) % 2 else x


class Checkpointed(nn.Sequential):
    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=False)


class LastState(nn.LSTM):
    def forward(self, x):
        return super().forward(x)[0][:, -1]


def tied():
    model = mlp(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8))
    model[4].weight = model[2].weight
    return model


def frozen():
    model = mlp()
    model[0].requires_grad_(False)
    return model


def on_sequences(*layers):
    return mlp(nn.Unflatten(1, (2, 4)), *layers)


MODELS = {
    "dropout": lambda: mlp(nn.Dropout()),
    "batch_norm": lambda: mlp(nn.BatchNorm1d(8), nn.BatchNorm1d(8, momentum=None)),
    "custom_buffer": lambda: mlp(Counting()),
    "tied": tied,
    "frozen": frozen,
    "missing_gradient": lambda: mlp(Sometimes(8, 8)),
    "sparse_embedding": lambda: nn.Sequential(nn.Embedding(30, 4, sparse=True), mlp()),
    "channels_last": lambda: mlp(
        nn.Unflatten(1, (2, 2, 2)), nn.Conv2d(2, 2, 3, padding=1), nn.Flatten()
    ).to(memory_format=torch.channels_last),
    "lstm": lambda: on_sequences(LastState(4, 8, batch_first=True)),
    "transformer": lambda: on_sequences(
        nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), nn.Flatten()
    ),
    "activation_checkpointing": lambda: mlp(Checkpointed(nn.Linear(8, 8), nn.Dropout())),
}


@every_kind
@pytest.mark.parametrize("name", MODELS)
def test_equals_the_reference(kind, name, device):
    tokens = TensorDataset(torch.arange(24), torch.arange(24) % 3)

    def job():
        torch.manual_seed(0)
        return Job(
            kind, MODELS[name]().to(device), tokens if name == "sparse_embedding" else dataset()
        )

    expected = reference.train(job(), PROX)
    generator_after = torch.rand(3, device=device)
    assert_models_close(job().train().model, expected)
    assert torch.equal(torch.rand(3, device=device), generator_after)


@every_kind
def test_a_compiled_model_compiles_once_for_each_padded_size(kind, float64):
    def job(model):
        built = Job(
            kind,
            model,
            sampler=px.IndependentSampler(torch.ones(24), 6, steps=12, seed=0, pad_to_multiple=8),
        )
        built.anchor_loader = px.weighted_loader(built.data, px.FullSampler(24, 8))
        return built.train()

    torch._dynamo.reset()
    counter = CompileCounterWithBackend("aot_eager")
    assert_models_close(
        job(torch.compile(mlp(), backend=counter, dynamic=False)).model, job(mlp()).model
    )
    assert 1 <= counter.frame_count <= 2
