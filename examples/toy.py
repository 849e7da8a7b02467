"""The synthetic task of the training-loop examples: 3 of 20 features matter."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import torch_proxas as px

torch.manual_seed(0)
x = torch.randn(1000, 20)
dataset = TensorDataset(x, (x[:, :3].sum(dim=1) > 0).float())
scores = x.square().sum(dim=1)
prox = px.Sparsity(0.85)


def new_model() -> nn.Module:
    return nn.Linear(20, 1)


def loss(model: nn.Module, batch: tuple) -> torch.Tensor:
    (features, labels), draw = batch
    device = next(model.parameters()).device
    logits = model(features.to(device)).squeeze(1)
    return draw.mean(
        F.binary_cross_entropy_with_logits(logits, labels.to(device), reduction="none")
    )


def report(model: nn.Module) -> None:
    weights = next(model.parameters())[0]
    print("features kept:", weights.nonzero().flatten().tolist(), f"norm {weights.norm():.4f}")
