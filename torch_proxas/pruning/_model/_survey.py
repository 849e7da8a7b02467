"""Look each of a model's parameters up in the layer table."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.nn.utils import parametrize

from ..._core._marks import INPUT_DIM, mark
from ...prox._base import Penalty
from ._layers import Matrix, row_of

# How PEFT and loralib name their parameters.
_ADAPTERS = ("lora_", "hada_", "lokr_", "vera_", "oft_", "boft_", "ia3_", "prompt_encoder")


@dataclass
class Entry:
    """One parameter. A tied one appears once, with the others of its uses in `ties`."""

    name: str
    param: Tensor
    layer: nn.Module
    layer_name: str
    # The layer's name for the weight that the parameter is, or from which it is computed.
    attribute: str
    matrix: Matrix | None
    is_weight: bool
    # The reparametrization, if there is one that makes pruning the parameter unsafe.
    obstacle: str | None = None
    ties: list["Entry"] = field(default_factory=list)

    @property
    def uses(self) -> list["Entry"]:
        return [self, *self.ties]

    @property
    def weight_name(self) -> str:
        return f"{self.layer_name}.{self.attribute}".lstrip(".")

    @property
    def is_adapter(self) -> bool:
        return is_adapter(self.name)

    @property
    def is_masked(self) -> bool:
        """By `torch.nn.utils.prune`."""
        return self.name.endswith("_orig") and hasattr(self.layer, f"{self.attribute}_mask")

    def width(self, side: str) -> int:
        """The number of a matrix's "input" or "output" channels."""
        own = self.param.shape[getattr(self.matrix, f"{side}_dim")]
        return getattr(self.layer, f"{side.removesuffix('put')}_channels", own)

    @torch.no_grad()
    def value(self) -> Tensor:
        """A tensor with the zeros of the weight that the layer computes with."""
        if self.is_masked:
            # torch's prune refreshes the weight itself only in a forward pass.
            return self.param * getattr(self.layer, f"{self.attribute}_mask")
        if self.obstacle and parametrize.is_parametrized(self.layer, self.attribute):
            return getattr(self.layer, self.attribute)
        return self.param.detach()


def is_adapter(name: str) -> bool:
    return any(part.startswith(_ADAPTERS) for part in name.split("."))


def survey(model: nn.Module) -> list[Entry]:
    """All parameters, in the order of `named_parameters`."""
    entries: dict[int, Entry] = {}
    for entry in _entries(model):
        first = entries.setdefault(id(entry.param), entry)
        if first is not entry:
            first.ties.append(entry)
    return list(entries.values())


def weights_of(model: nn.Module) -> list[Entry]:
    """Matrix weights and embeddings; in an unknown layer, whatever has two or more dimensions."""
    return [entry for entry in survey(model) if entry.is_weight and not is_lazy(entry.param)]


def _entries(model: nn.Module) -> Iterator[Entry]:
    modules = dict(model.named_modules(remove_duplicate=False))
    for path, owner in modules.items():
        for own_name, p in owner.named_parameters(recurse=False):
            layer_name, attribute, obstacle, is_main = _origin(path, owner, own_name)
            layer = modules[layer_name]
            row = row_of(layer)
            is_weight = (
                row[attribute] is not None if attribute in row else _looks_like(attribute, p)
            )
            name, matrix = f"{path}.{own_name}".lstrip("."), row.get(attribute)
            yield Entry(
                name, p, layer, layer_name, attribute, matrix, is_weight and is_main, obstacle
            )


def _origin(path: str, owner: nn.Module, name: str) -> tuple[str, str, str | None, bool]:
    """The layer and weight that a parameter stands for, any obstacle, and whether it is the
    part that has the weight's shape."""
    if isinstance(owner, parametrize.ParametrizationList):
        *layer, _, attribute = path.split(".")
        kinds = [type(step).__name__.lstrip("_") for step in owner]
        # Spectral norm only divides by a number, and torch.ao's sparsifiers only mask.
        others = [kind for kind in kinds if kind not in ("SpectralNorm", "FakeSparsity")]
        if "WeightNorm" in others:
            return ".".join(layer), attribute, "weight_norm", name != "original0"
        return ".".join(layer), attribute, f"parametrization {others[0]}" if others else None, True
    stem, _, suffix = name.rpartition("_")
    if suffix in ("g", "v") and {f"{stem}_g", f"{stem}_v"} <= owner._parameters.keys():
        return path, stem, "weight_norm", suffix == "v"
    if suffix == "orig" and stem in vars(owner):
        return path, stem, None, True
    return path, name, None, True


def _looks_like(name: str, p: Tensor) -> bool:
    """A gain or token of shape (C, 1, 1) or (1, 1, C) is a vector, shaped for broadcasting."""
    if is_lazy(p) or p.ndim < 2 or "bias" in name:
        return False
    return p.ndim == 2 or sum(size > 1 for size in p.shape) > 1


def misfit(penalty: Penalty, entry: Entry) -> str | None:
    """Why the penalty cannot act on a weight, if it cannot."""
    p, matrix = entry.param, entry.matrix
    if not p.requires_grad or is_lazy(p):
        return None
    blank = torch.empty(p.shape, device="meta")
    x = penalty._oriented(blank, None if matrix is None else matrix.input_dim)
    if matrix is not None and x is not blank:
        x = x[:, : x.shape[1] // matrix.input_groups]
    try:
        penalty._check(x, f"parameter {entry.name!r}")
    except ValueError as error:
        return str(error)
    return None


def mark_inputs(weights: list[Entry]) -> None:
    for entry in weights:
        dim = 1 if entry.matrix is None else entry.matrix.input_dim
        mark(entry.param, INPUT_DIM, None if dim == 1 else dim)
