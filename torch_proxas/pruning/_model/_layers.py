"""The layer table: for each kind of layer, its matrix weights and their orientation."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import nn

from ..._core._checks import integer


class Matrix(NamedTuple):
    """A weight that multiplies its layer's input. Other dimensions are taps or experts."""

    input_dim: int = 1
    output_dim: int = 0
    # Of a transposed convolution: `input_dim` holds this many separate sets of inputs.
    input_groups: int = 1
    is_embedding: bool = False
    is_depthwise: bool = False


# A weight named None is known to be no matrix, whatever its shape.
Row = Mapping[str, Matrix | None]

_TRANSPOSED = Matrix(input_dim=0, output_dim=1)


def _convolution(layer: Any) -> Row:
    matrix = _TRANSPOSED._replace(input_groups=layer.groups) if layer.transposed else Matrix()
    return {"weight": matrix._replace(is_depthwise=1 < layer.groups == layer.in_channels)}


def _attention(layer: Any) -> Row:
    return {f"{part}_proj_weight": Matrix() for part in ("in", "q", "k", "v")}


def _recurrent(layer: Any) -> Row:
    names = getattr(layer, "_flat_weights_names", ("weight_ih", "weight_hh"))
    return {name: Matrix() for name in names if name.startswith("weight")}


def _experts(layer: Any) -> Row:
    """Transformers' stacked experts. Older ones do not say which way they lie; shapes tell."""
    stacks = {name: p for name, p in layer.named_parameters(recurse=False) if p.ndim == 3}
    transposed = getattr(layer, "is_transposed", None)
    if transposed is None and {"gate_up_proj", "down_proj"} <= stacks.keys():
        transposed = stacks["gate_up_proj"].shape[2] == 2 * stacks["down_proj"].shape[1]
        transposed &= stacks["gate_up_proj"].shape[1] == stacks["down_proj"].shape[2]
    if transposed is None and hasattr(layer, "input_size") and "weight" in stacks:
        transposed = stacks["weight"].shape[2] != layer.input_size
    if transposed is None:
        return {}
    return dict.fromkeys(stacks, Matrix(1, 2) if transposed else Matrix(2, 1))


def _no_matrix(layer: nn.Module) -> Row:
    return dict.fromkeys(layer._parameters)


# Other libraries' layers go by "package.Class", so that none of them has to be imported.
_TABLE: dict[type | str, Callable[[Any], Row]] = {
    nn.Linear: lambda _: {"weight": Matrix()},
    nn.Bilinear: lambda _: {"weight": Matrix()},
    nn.modules.conv._ConvNd: _convolution,
    nn.MultiheadAttention: _attention,
    nn.RNNBase: _recurrent,
    nn.RNNCellBase: _recurrent,
    nn.Embedding: lambda _: {"weight": Matrix(is_embedding=True)},
    nn.EmbeddingBag: lambda _: {"weight": Matrix(is_embedding=True)},
    nn.LayerNorm: _no_matrix,
    nn.RMSNorm: _no_matrix,
    "transformers.Conv1D": lambda _: {"weight": _TRANSPOSED},
}


def qualified_name(kind: type) -> str:
    return f"{kind.__module__.partition('.')[0]}.{kind.__name__}"


def row_of(layer: nn.Module) -> Row:
    """What the table knows of a layer's own parameters, by its nearest listed class."""
    for kind in type(layer).__mro__:
        name = qualified_name(kind)
        if entry := _TABLE.get(kind) or _TABLE.get(name):
            return entry(layer)
        if name.startswith("transformers.") and name.endswith("Experts"):
            return _experts(layer)
    return {}


def register_layer(layer: type[nn.Module], weights: Mapping[str, tuple[int, int]]) -> None:
    """Tell pruning which parameters of your own layer are matrix weights, and how they lie.

    Args:
        layer: The class. Its subclasses are covered too.
        weights: For each weight's name, `(input_dim, output_dim)`: the dimension that the
            product sums over, and the one that it leaves. The layer's other parameters, but not
            its submodules', are then never pruned.

    Examples:
        >>> class Dense(torch.nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.kernel = torch.nn.Parameter(torch.randn(4, 3))  # Used as x @ kernel.
        >>> px.register_layer(Dense, {"kernel": (0, 1)})
        >>> layer = Dense()
        >>> px.ProxSGD_AS(px.param_groups(layer, px.NM(2, 4)), lr=0.1).step()
        >>> layer.kernel.count_nonzero(dim=0)
        tensor([2, 2, 2])
    """
    if not (isinstance(layer, type) and issubclass(layer, nn.Module)):
        raise TypeError(f"register_layer needs a subclass of nn.Module, got {layer!r}")
    matrices = {}
    for name, dims in weights.items():
        if not isinstance(dims, tuple | list) or len(dims) != 2:
            raise ValueError(f"give {name!r} its dimensions as (input_dim, output_dim)")
        matrices[name] = [integer(f"a dimension of {name!r}", dim, -64, 63) for dim in dims]

    def row(instance: nn.Module) -> Row:
        found = dict(_no_matrix(instance))
        for name, dims in matrices.items():
            if not hasattr(instance, name):
                raise ValueError(f"{layer.__name__} was registered with {name!r}, which it lacks")
            if (p := getattr(instance, name)) is None:
                continue
            if (
                not all(-p.ndim <= dim < p.ndim for dim in dims)
                or (dims[0] - dims[1]) % p.ndim == 0
            ):
                raise ValueError(
                    f"{layer.__name__}.{name} has shape {tuple(p.shape)}, but was registered with "
                    f"dimensions {tuple(dims)}; give two different ones that it has"
                )
            found[name] = Matrix(dims[0] % p.ndim, dims[1] % p.ndim)
        return found

    _TABLE[layer] = row
