"""What pruning gains once it is done: smaller networks, smaller files and sparse kernels."""

import copy
import functools
import tempfile
import time
import warnings
from pathlib import Path

import torch
import torch_pruning
from torch import nn
from torchvision import models

import torch_proxas as px
from examples.benchmarks.harness import interleaved_seconds, print_table, timed

NETWORKS = ("resnet18", "resnet50", "mobilenet_v2", "efficientnet_b0", "densenet121")
SPARSITIES = (0.5, 0.9, 0.99)


def size(model: nn.Module) -> int:
    return sum(p.numel() for p in model.parameters())


def halved(name: str) -> list[str]:
    model, image = models.get_model(name).eval(), torch.randn(1, 3, 224, 224)
    theirs, dense = copy.deepcopy(model), copy.deepcopy(model)
    head = [layer for layer in theirs.modules() if isinstance(layer, nn.Linear)]
    importance = torch_pruning.importance.GroupMagnitudeImportance(p=2)
    marks = [time.perf_counter()]
    torch_pruning.pruner.BasePruner(
        theirs, image, importance, pruning_ratio=0.5, ignored_layers=head
    ).step()
    marks.append(time.perf_counter())
    optimizer = torch.optim.SGD(model.parameters())
    px.sparsify(model, optimizer, px.Channels(0.5), steps=1, example_inputs=image)
    marks.append(time.perf_counter())
    optimizer.step()
    marks.append(time.perf_counter())
    small = px.shrink(model, image)
    marks.append(time.perf_counter())
    nets = {"dense": dense, "small": small}
    with torch.no_grad():
        calls = {key: timed(functools.partial(net, image)) for key, net in nets.items()}
        seconds = interleaved_seconds(calls, rounds=7)
    return [
        name,
        *(f"{size(net) / size(dense):.3f}" for net in (small, theirs)),
        f"{1000 * seconds['dense']:.0f} to {1000 * seconds['small']:.0f}",
        *(f"{marks[i + 1] - marks[i]:.1f}" for i in (1, 3, 0)),
    ]


def pruned(model: nn.Module, sparsity: float) -> nn.Module:
    px.ProxSGD_AS(px.param_groups(model, px.Sparsity(sparsity, per_tensor=True)), lr=0.1).step()
    return model


def file_share(sparsity: float, dtype: torch.dtype) -> str:
    model = pruned(models.resnet18().to(dtype), sparsity)
    with tempfile.TemporaryDirectory() as folder:
        px.save_pruned(model, path := Path(folder, "model.pruned"))
        return f"{path.stat().st_size / sum(x.nbytes for x in model.state_dict().values()):.1%}"


@torch.no_grad()
def speed_up(inputs: int, outputs: int, rows: int, sparsity: float) -> str:
    dense, x = pruned(nn.Linear(inputs, outputs), sparsity), torch.randn(rows, inputs)
    with warnings.catch_warnings(action="ignore"):
        fast = px.to_sparse(dense, x)
    if type(fast) is nn.Linear:
        return "stays dense"
    calls = {"dense": timed(lambda: dense(x), 5), "fast": timed(lambda: fast(x), 5)}
    seconds = interleaved_seconds(calls, rounds=15)
    return f"{seconds['dense'] / seconds['fast']:.1f}"


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    halved("squeezenet1_1")  # Both libraries import more on their first use.
    shares = ["share of parameters", "Torch-Pruning's", "one image, ms"]
    times = ["`sparsify`, s", "`shrink`, s", "Torch-Pruning, s"]
    print_table(["half the channels", *shares, *times], list(map(halved, NETWORKS)))
    columns = [f"{sparsity:.0%}" for sparsity in SPARSITIES]
    dtypes = {"float32": torch.float32, "bfloat16": torch.bfloat16}
    rows = [[name, *(file_share(s, dtype) for s in SPARSITIES)] for name, dtype in dtypes.items()]
    print_table(["ResNet-18's file, share of dense", *columns], rows)
    cases = [(i, o, batch) for i, o in ((4096, 1024), (1024, 4096)) for batch in (64, 1)]
    rows = [
        [f"{i} to {o}, batch {b}", *(speed_up(i, o, b, s) for s in SPARSITIES)] for i, o, b in cases
    ]
    print_table(["`Linear`, times faster", *columns], rows)


if __name__ == "__main__":
    main()
