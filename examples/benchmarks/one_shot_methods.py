"""The methods that prune a trained model from calibration batches, in place.

SparseGPT and Wanda are llm-compressor's own solvers at its defaults. Only the loop over the blocks
is ours, since its pipeline takes nothing but language models.
"""

import contextlib
import functools
import importlib.util
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

import torch_proxas as px
from torch_proxas.pruning._calibration import _moments, _problem

Target = float | str


def ours_(
    model: nn.Module, batches: list[Any], target: Target, names: list[str], steps: int = 0
) -> None:
    constraint = px.NM(2, 4) if target == "2:4" else target
    px.prune(model, batches, constraint, include=names, steps=steps, progress=False)


def without_metric_(*arguments: Any) -> None:
    """G is the identity, so all outputs of a layer count alike."""
    scaled = _problem._scaled_metric
    with mock.patch.object(_problem, "_scaled_metric", lambda _, dense: scaled(None, dense)):
        ours_(*arguments)


def without_dense_targets_(*arguments: Any) -> None:
    """Each layer imitates its dense self on the pruned model's inputs, and repairs nothing."""
    add_ = _moments.Moments.add_
    with mock.patch.object(_moments.Moments, "add_", lambda own, x, y, _: add_(own, x, y, None)):
        ours_(*arguments)


@torch.no_grad()
def magnitude_(model: nn.Module, batches: list[Any], target: Target, names: list[str]) -> None:
    """The smallest weights of each layer."""
    for weight in map(model.get_parameter, names):
        prox = px.NM(2, 4) if target == "2:4" else px.Sparsity(target)
        weight.copy_(prox.prox(weight, 0))


def sparsegpt_(
    model: nn.Module, batches: list[Any], target: Target, names: list[str], singly: bool = False
) -> None:
    peer = _solver("sparsegpt/sgpt_sparsify.py")

    def solve(layer: nn.Module, hessian: Tensor) -> Tensor:
        return peer["sparsify_weight"](layer, {layer: hessian}, *_goal(target), 128, 0.01, False)[1]

    _block_by_block_(model, batches, names, 2, peer["accumulate_hessian"], solve, singly)


def wanda_(model: nn.Module, batches: list[Any], target: Target, names: list[str]) -> None:
    peer = _solver("wanda/wanda_sparsify.py")

    def solve(layer: nn.Module, norms: Tensor) -> Tensor:
        return peer["sparsify_weight"](layer, {layer: norms}, *_goal(target))

    _block_by_block_(model, batches, names, 1, peer["accumulate_row_scalars"], solve)


def _goal(target: Target) -> tuple[Any, int, int]:
    return (0.5, 2, 4) if target == "2:4" else (target, 0, 0)


def _solver(file: str) -> dict[str, Any]:
    """Loaded from its file, since the package's other modules need an older Transformers."""
    if (package := importlib.util.find_spec("llmcompressor")) is None:
        raise ImportError("run: pip install --no-deps llmcompressor==0.13.0 loguru")
    return runpy.run_path(str(Path(package.origin).parent / "modifiers" / "pruning" / file))


@torch.no_grad()
def _block_by_block_(
    model: nn.Module,
    batches: list[Any],
    names: list[str],
    dimensions: int,
    accumulate: Callable[..., tuple[Tensor, int]],
    solve: Callable[[nn.Module, Tensor], Tensor],
    singly: bool = False,
) -> None:
    """Each block runs once to gather statistics, and once more, pruned, to feed the next. With
    `singly` it runs for each of its layers, which then sees the earlier ones pruned."""
    layers = [model.get_submodule(name.removesuffix(".weight")) for name in names]
    lists = (m for m in model.eval().modules() if isinstance(m, nn.ModuleList | nn.Sequential))
    blocks = [block for blocks in lists for block in blocks if set(block.modules()) & set(layers)]
    calls = [_arguments_of(blocks[0], model, batch) for batch in batches]
    sums: dict[nn.Module, tuple[Tensor, int]] = {}

    def gather(layer: Any, inputs: tuple[Tensor, ...]) -> None:
        is_turned = type(layer).__name__ == "Conv1D"
        width = len(layer.weight) if is_turned else layer.weight[0].numel()
        so_far = sums.get(layer) or (torch.zeros([width] * dimensions), 0)
        sums[layer] = accumulate(inputs[0], layer, *so_far)
        if singly:
            raise StopIteration

    for block in blocks:
        own = [layer for layer in block.modules() if layer in layers]
        for group in [[layer] for layer in own] if singly else [own]:
            with contextlib.ExitStack() as hooks:
                for layer in group:
                    hooks.enter_context(layer.register_forward_pre_hook(gather))
                for args, kwargs in calls:
                    with contextlib.suppress(StopIteration):
                        block(*args, **kwargs)
            for layer in list(sums):
                layer.weight.copy_(solve(layer, sums.pop(layer)[0]))
        for args, kwargs in calls if block is not blocks[-1] else ():
            result = block(*args, **kwargs)
            args[0] = result if isinstance(result, Tensor) else result[0]


def _arguments_of(block: nn.Module, model: nn.Module, batch: Any) -> tuple[list[Any], Any]:
    def stop(_: nn.Module, args: Any, kwargs: Any) -> None:
        raise StopIteration((list(args), kwargs))

    with block.register_forward_pre_hook(stop, with_kwargs=True):
        try:
            model(**batch) if isinstance(batch, dict) else model(batch)
        except StopIteration as stopped:
            return stopped.value
    raise RuntimeError("the model never called its first block")


METHODS: dict[str, Callable[..., None]] = {
    "magnitude": magnitude_,
    "Wanda": wanda_,
    "SparseGPT": sparsegpt_,
    "SparseGPT, layer by layer": functools.partial(sparsegpt_, singly=True),
    "`prune` without G": without_metric_,
    "`prune` without the dense targets": without_dense_targets_,
    "`prune`": ours_,
    "`prune`, `steps=100`": functools.partial(ours_, steps=100),
}
