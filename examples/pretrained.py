"""Two small pretrained models with their data, and the fine-tuning that the benchmarks share.

docs/benchmarks.md says where the files come from.
"""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor, nn

WINDOW = 128
_HAS_BFLOAT16 = bool(torch.cpu.get_capabilities().get("avx512_bf16"))


def drawn(examples: Tensor, count: int, seed: int) -> Tensor:
    order = torch.randperm(len(examples), generator=torch.Generator().manual_seed(seed))
    return examples[order[:count]]


class Llama:
    """A. Karpathy's stories260K, on R. Eldan and Y. Li's TinyStories."""

    steps, pruned = 400, "model.layers."

    def __init__(self, data: Path) -> None:
        self._folder = data / "stories260K"
        with np.load(self._folder / "tinystories_tokens.npz") as splits:
            self._tokens = {name: torch.from_numpy(splits[name].astype("int64")) for name in splits}

    def model(self) -> nn.Module:
        from transformers import LlamaForCausalLM

        return LlamaForCausalLM.from_pretrained(self._folder, use_cache=False).train()

    def optimizer(self, params: Any, lr: float) -> torch.optim.Optimizer:
        return torch.optim.AdamW(params, lr, betas=(0.9, 0.99), weight_decay=0, foreach=True)

    def windows(self, split: str) -> Tensor:
        return self._tokens[split].unfold(0, WINDOW, WINDOW)

    def batches(self) -> Iterator[Tensor]:
        windows = self._tokens["train"].unfold(0, WINDOW, 1)
        while True:
            yield windows[torch.randint(len(windows), (8,))]

    def calibration(self, seed: int) -> list[Tensor]:
        return list(drawn(self.windows("train"), 128, seed).split(8))

    def loss(self, model: nn.Module, tokens: Tensor) -> Tensor:
        return model(tokens, labels=tokens).loss

    @torch.no_grad()
    def measure(self, model: nn.Module, split: str) -> float:
        """Perplexity."""
        batches = self.windows(split).split(16)
        return math.exp(sum(float(self.loss(model.eval(), x)) for x in batches) / len(batches))


class Block(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.added = width - inputs
        self.conv1 = nn.Conv2d(inputs, width, 3, 2 if self.added else 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(width)
        self.conv2 = nn.Conv2d(width, width, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(width)

    def forward(self, x: Tensor) -> Tensor:
        y = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu_()))
        if self.added:
            x = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, self.added // 2, self.added // 2))
        return y.add_(x).relu_()


class ResNet20(nn.Module):
    """He et al.'s network for CIFAR-10."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False), nn.BatchNorm2d(16)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(Block(inputs, width), Block(width, width), Block(width, width))
            for inputs, width in ((16, 16), (16, 32), (32, 64))
        )
        self.linear = nn.Linear(64, 10)

    def forward(self, x: Tensor) -> Tensor:
        x = self.layer3(self.layer2(self.layer1(self.bn1(self.conv1(x)).relu_())))
        return self.linear(x.mean(dim=(2, 3)))


class ResNet:
    """Y. Idelbayev's ResNet-20, on A. Krizhevsky, V. Nair and G. Hinton's CIFAR-10."""

    steps, pruned = 600, "layer"

    def __init__(self, data: Path) -> None:
        self._folder = data / "cifar10"
        self._train, (x, y) = map(self._load, ("train", "test"))
        # The model has seen every training image, so settings are chosen on half the test set.
        self._held_out = {"validation": (x[:5000], y[:5000]), "test": (x[5000:], y[5000:])}

    def _load(self, name: str) -> tuple[Tensor, Tensor]:
        with np.load(self._folder / f"{name}.npz") as arrays:
            x, y = torch.from_numpy(arrays["x"]).float(), torch.from_numpy(arrays["y"]).long()
        mean, deviation = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])
        return x.div_(255).sub_(mean).div_(deviation).permute(0, 3, 1, 2), y

    def model(self) -> nn.Module:
        model = ResNet20()
        model.load_state_dict(load_file(self._folder / "resnet20.safetensors"))
        return model

    def optimizer(self, params: Any, lr: float) -> torch.optim.Optimizer:
        return torch.optim.SGD(params, lr, momentum=0.9, weight_decay=1e-4, foreach=True)

    def batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        x, y = self._train
        while True:
            for chosen in torch.randperm(len(y)).split(64)[: len(y) // 64]:
                images = torch.where(torch.rand(64, 1, 1, 1) < 0.5, x[chosen].flip(3), x[chosen])
                yield images.contiguous(memory_format=torch.channels_last), y[chosen]

    def calibration(self, seed: int) -> list[Tensor]:
        return list(drawn(self._train[0], 256, seed).split(32))

    def loss(self, model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=_HAS_BFLOAT16):
            return F.cross_entropy(model(batch[0]), batch[1])

    @torch.no_grad()
    def measure(self, model: nn.Module, split: str) -> float:
        """Accuracy in percent, in float32."""
        x, y = self._held_out[split]
        predicted = torch.cat([model.eval()(part).argmax(dim=1) for part in x.split(100)])
        return 100 * float((predicted == y).double().mean())


Task = Llama | ResNet


@functools.cache
def task(name: str, data: Path) -> Task:
    return {"Llama": Llama, "ResNet-20": ResNet}[name](data)


def weights(job: Task, model: nn.Module) -> dict[str, Tensor]:
    """The weights that every method prunes: those of the blocks."""
    return {k: p for k, p in model.named_parameters() if k.startswith(job.pruned) and p.ndim > 1}


def fine_tune(
    job: Task, optimizer: Any, loss: Callable[[Any], Tensor], after_step: Callable[[], object]
) -> None:
    """The step size rises over 10 steps, holds until half time, and falls linearly to 0."""
    peak = optimizer.param_groups[0]["lr"]
    for step, batch in zip(range(job.steps), job.batches(), strict=False):
        for group in optimizer.param_groups:
            group["lr"] = peak * min((step + 1) / 10, 1, 2 * (1 - step / job.steps))
        optimizer.zero_grad()
        loss(batch).backward()
        optimizer.step()
        after_step()


def distillation_loss(teacher: nn.Module, student: nn.Module, tokens: Tensor) -> Tensor:
    """Cross-entropy against the dense model's predictions, in place of the text's next tokens."""
    with torch.no_grad():
        targets = teacher(tokens).logits.softmax(dim=-1)
    return F.cross_entropy(student(tokens).logits.flatten(0, 1), targets.flatten(0, 1))
