"""Train a small transformer to 2:4 sparsity with AdamW and the prox hook."""

import fashion
import torch
from torch import nn

import torch_proxas as px


class RowTransformer(nn.Module):
    """Reads an image as seven tokens of four rows each."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(112, 64)
        self.position = nn.Parameter(0.02 * torch.randn(7, 64))
        layer = nn.TransformerEncoderLayer(64, 4, 128, dropout=0.0, batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, 2)
        self.head = nn.Linear(64, 10)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        tokens = self.embed(images.view(-1, 7, 112)) + self.position
        return self.head(self.encoder(tokens).mean(dim=1))


args = fashion.arguments(__doc__, epochs=4)
train, test = fashion.data(args)
model, loader = RowTransformer().to(args.device), fashion.shuffled(train, 128)

prox = px.NM(2, 4)
optimizer = torch.optim.AdamW(px.param_groups(model, prox, exclude=["position"]), lr=2e-3)
px.attach_prox(optimizer, prox, latent=True)

fashion.train(model, optimizer, loader, args.epochs)
print(px.sparsity_report(model))
print(f"test accuracy {fashion.evaluate(model, test)[1]:.1f}%")
