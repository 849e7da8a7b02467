"""Fashion-MNIST (Zalando, MIT licence), the models and the loop that the pruning examples share."""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torch_proxas as px

try:
    from torchvision.datasets import FashionMNIST
    from tqdm import tqdm
except ModuleNotFoundError as error:
    raise SystemExit(f'{error.name} is missing: run pip install ".[vision]"') from None


def arguments(description: str | None, epochs: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=Path("data"), help="torchvision's folder")
    parser.add_argument("--epochs", type=int, default=epochs)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="a few synthetic images, offline")
    torch.manual_seed(0)
    return parser.parse_args()


def load(root: Path) -> tuple[TensorDataset, TensorDataset]:
    """The training and test sets, standardised by the training pixels."""
    try:
        splits = [FashionMNIST(str(root), train=train, download=True) for train in (True, False)]
    except RuntimeError:
        raw = root / "FashionMNIST" / "raw"
        raise SystemExit(
            f"no download: unpack the four IDX files into {raw}, or use --quick"
        ) from None
    images = [split.data.unsqueeze(1).float() for split in splits]
    mean, std = images[0].mean(), images[0].std()
    train, test = (
        TensorDataset(x.sub_(mean).div_(std), split.targets)
        for x, split in zip(images, splits, strict=True)
    )
    return train, test


def data(args: argparse.Namespace) -> tuple[TensorDataset, TensorDataset]:
    if not args.quick:
        return load(args.data)
    patterns, labels = torch.randn(10, 1, 28, 28), torch.arange(384) % 10
    images = patterns[labels] + 0.5 * torch.randn(384, 1, 28, 28)
    return TensorDataset(images[:256], labels[:256]), TensorDataset(images[256:], labels[256:])


def shuffled(dataset: TensorDataset, batch_size: int) -> DataLoader:
    return px.weighted_loader(dataset, px.ReshuffleSampler(torch.ones(len(dataset)), batch_size))


def lenet_300_100() -> nn.Module:
    hidden = nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(100, 10))


def lenet_5() -> nn.Module:
    first = nn.Conv2d(1, 6, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)
    second = nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2)
    head = nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)
    return nn.Sequential(*first, *second, nn.Flatten(), *head)


def train(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    loader: DataLoader,
    epochs: int,
    after_step: Callable[[Tensor, Tensor, px.Draw], object] = lambda *_: None,
) -> None:
    """Train with cosine decay. `after_step` gets the logits, the labels and the draw."""
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(loader))
    device = next(model.parameters()).device
    model.train()
    for epoch in range(epochs):
        for (x, y), draw in tqdm(loader, f"epoch {epoch + 1}/{epochs}", leave=False):
            optimizer.zero_grad()
            logits = model(x.to(device))
            draw.mean(F.cross_entropy(logits, y.to(device), reduction="none")).backward()
            optimizer.step()
            schedule.step()
            after_step(logits, y, draw)


@torch.no_grad()
def evaluate(model: nn.Module, dataset: TensorDataset) -> tuple[float, float]:
    """The mean loss, and the accuracy in percent."""
    model.eval()
    device = next(model.parameters()).device
    images, labels = dataset.tensors
    logits = torch.cat([model(x.to(device)).cpu() for x in images.split(1000)])
    return float(F.cross_entropy(logits, labels)), 100 * float(
        (logits.argmax(1) == labels).double().mean()
    )
