"""Ways to remove channels and heads from a trained model. Each leaves zeros for `shrink`."""

import copy
import functools
from typing import Any, NamedTuple
from unittest import mock

import torch
import torch_pruning
from torch import Tensor, nn

import torch_proxas as px
from examples import pretrained
from torch_proxas.pruning._calibration._whole_units import WholeUnits
from torch_proxas.pruning._methods._calibrated import Calibrated

# The endings of the names of the layers that make the channels, and the heads.
_NEURONS, _HEADS = ("gate_proj", "up_proj", ".conv1", "lin1"), ("q_lin", "k_lin", "v_lin")
# The usual step size for fine-tuning DistilBERT. Neither method tries another.
_LR = 3e-5


class Cut(NamedTuple):
    channels: float
    heads: float = 0

    def target(self) -> list[Any]:
        return [px.Channels(self.channels), *[px.Heads(self.heads)] * bool(self.heads)]

    def makers(self, model: nn.Module) -> list[str]:
        endings = _NEURONS + _HEADS * bool(self.heads)
        return [name for name, _ in model.named_modules() if name.endswith(endings)]


def ours_(job: Any, model: nn.Module, batches: list[Any], cut: Cut, steps: int = 0) -> None:
    px.prune(model, batches, cut.target(), include=cut.makers(model), steps=steps, progress=False)


@torch.no_grad()
def peer_(job: Any, model: nn.Module, batches: list[Any], cut: Cut, steps: int = 0) -> None:
    """With steps, Torch-Pruning's choice takes the place of our first stage."""
    unread = _unread_by_peer(model, cut)

    def first_stage_(method: Calibrated, *arguments: Any) -> None:
        for name, inputs in unread.items():
            method._runner.placement.changing(weights[name])
            weights[name][:, inputs] = 0
            method.fits[name].squared_error = 0
        # Ours still runs, since the second stage needs what it measures, but it changes nothing.
        with mock.patch.object(method, "_commit_"), mock.patch.object(WholeUnits, "finish_"):
            look_(method, *arguments)

    weights, look_ = dict(model.named_parameters()), Calibrated.prune_
    if steps:
        with mock.patch.object(Calibrated, "prune_", first_stage_):
            ours_(job, model, batches, cut, steps)
    for name, inputs in unread.items():
        weights[name][:, inputs] = 0


def _unread_by_peer(model: nn.Module, cut: Cut) -> dict[str, Tensor]:
    """For each block's last weight, the inputs that Torch-Pruning's group magnitude removes."""
    found = {}
    for path in dict.fromkeys(name.rpartition(".")[0] for name in cut.makers(model)):
        block = copy.deepcopy(model.get_submodule(path))
        layers = {n: m for n, m in block.named_children() if isinstance(m, nn.Linear | nn.Conv2d)}
        (_, first), *_, (name, last) = layers.items()
        example = torch.randn(2, first.weight.shape[1], *[8] * (first.weight.ndim - 2))
        options: dict[str, Any] = {"pruning_ratio": cut.channels}
        if hasattr(block, "n_heads"):
            example, counts = example[None], {layers[own]: block.n_heads for own in _HEADS}
            options = {
                "num_heads": counts,
                "head_pruning_ratio": cut.heads,
                "pruning_ratio": cut.heads,
            }
            options |= {"prune_num_heads": True, "prune_head_dims": False}
            options["output_transform"] = lambda outputs: outputs[0]
        before = last.weight.detach().clone().transpose(0, 1).flatten(1)
        importance = torch_pruning.importance.GroupMagnitudeImportance(p=2)
        with torch.enable_grad():
            torch_pruning.pruner.BasePruner(
                block, example, importance, ignored_layers=[last], **options
            ).step()
        kept = {
            column.numpy().tobytes() for column in last.weight.detach().transpose(0, 1).flatten(1)
        }
        found[f"{path}.{name}.weight"] = torch.tensor(
            [x.numpy().tobytes() not in kept for x in before]
        )
    return found


def sparsified_(job: Any, model: nn.Module, batches: list[Any], cut: Cut) -> None:
    optimizer = job.optimizer(model.train().parameters(), _LR)
    options = {"include": cut.makers(model), "example_inputs": batches[0]}
    px.sparsify(model, optimizer, cut.target(), steps=job.steps, **options)
    pretrained.fine_tune(job, optimizer, functools.partial(job.loss, model), lambda: None)


def peer_fine_tuned_(job: Any, model: nn.Module, batches: list[Any], cut: Cut) -> None:
    peer_(job, model, batches, cut)
    optimizer = job.optimizer(model.train().parameters(), _LR)
    px.freeze_mask(model, optimizer)
    pretrained.fine_tune(job, optimizer, functools.partial(job.loss, model), lambda: None)


METHODS = {
    "`prune`": ours_,
    "Torch-Pruning": peer_,
    "`prune`, `steps=100`": functools.partial(ours_, steps=100),
    "Torch-Pruning, and that second stage": functools.partial(peer_, steps=100),
    "`sparsify`, with labels": sparsified_,
    "Torch-Pruning, with labels": peer_fine_tuned_,
}
