"""Linear and convolutional layers for inference, on torch's kernels for CSR matrices."""

import math
import warnings
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._core._tensors import widened
from .._model._layers import qualified_name, row_of

# Up to this many examples, one matrix-vector product for each is fastest.
_FEW_ROWS = 4


class SparseLayer(nn.Module):
    """The weight's parts are plain buffers, which can be copied, saved and moved."""

    row_starts: Tensor
    columns: Tensor
    values: Tensor
    bias: Tensor | None

    def __init__(self, matrix: Tensor, bias: Tensor | None) -> None:
        super().__init__()
        with warnings.catch_warnings(action="ignore"):  # torch calls the layout beta, once.
            sparse = widened(matrix.detach()).to_sparse_csr()
        self._shape, self.training = tuple(matrix.shape), False
        self.register_buffer("row_starts", sparse.crow_indices().int())
        self.register_buffer("columns", sparse.col_indices().int())
        self.register_buffer("values", sparse.values().to(matrix.dtype, copy=True))
        self.register_buffer("bias", None if bias is None else bias.detach().clone())

    @property
    def weight(self) -> Tensor:
        """Some models read its dtype or device."""
        return self._matrix(self.values)

    def _matrix(self, values: Tensor) -> Tensor:
        parts = self.row_starts, self.columns, values
        return torch.sparse_csr_tensor(*parts, self._shape, check_invariants=False)

    def extra_repr(self) -> str:
        zeros = 1 - len(self.values) / math.prod(self._shape)
        return f"{self._shape[0]} x {self._shape[1]}, {zeros:.1%} zero"

    def _times(self, inputs: Tensor) -> Tensor:
        """Each column of `inputs` is one example."""
        device = inputs.device.type
        if torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                return self._times(inputs).to(torch.get_autocast_dtype(device))
        if not _is_recorded() and len(inputs) != self._shape[1]:
            raise RuntimeError(f"this layer takes {self._shape[1]} inputs, but got {len(inputs)}")
        # A recorded graph holds no check of ours, but this view fails on another width.
        inputs = inputs.unflatten(0, (self._shape[1],))
        values = widened(self.values)  # The CPU's sparse kernels have no 16-bit floats.
        dense = _contiguous(inputs.to(values.dtype))
        if not _is_recorded() and 0 < dense.shape[1] <= _FEW_ROWS:
            weight = self._matrix(values)
            result = torch.stack([weight.mv(x.contiguous()) for x in dense.unbind(1)], dim=1)
        elif dense.is_cpu and (_is_recorded() or dense.numel()):
            # The same product as a weighted sum of rows, whose kernel is three times as fast.
            weights = {"per_sample_weights": values, "include_last_offset": True}
            result = F.embedding_bag(self.columns, dense, self.row_starts, mode="sum", **weights)  # type: ignore[arg-type]
        else:
            result = self._matrix(values) @ dense
        if self.bias is not None:
            result += self.bias[:, None]
        return result.to(inputs.dtype)


class SparseLinear(SparseLayer):
    def __init__(self, matrix: Tensor, bias: Tensor | None) -> None:
        super().__init__(matrix, bias)
        self.out_features, self.in_features = matrix.shape

    def forward(self, input: Tensor) -> Tensor:
        result = self._times(input.reshape(-1, input.shape[-1]).T).T
        return _contiguous(result).view(*input.shape[:-1], self.out_features)


class SparseConvolution(SparseLayer):
    def __init__(self, layer: Any) -> None:
        super().__init__(layer.weight.flatten(1), layer.bias)
        self.in_channels, self.out_channels = layer.in_channels, layer.out_channels
        self._windows = list(zip(layer.kernel_size, layer.stride, layer.dilation, strict=True))
        self._padding = list(layer._reversed_padding_repeated_twice)
        self._mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode

    def forward(self, input: Tensor) -> Tensor:
        count = len(self._windows)
        if input.ndim == count + 1:
            return self.forward(input[None])[0]
        x = F.pad(input, self._padding, self._mode) if any(self._padding) else input
        for dim, (size, stride, dilation) in enumerate(self._windows, 2):
            x = x.unfold(dim, dilation * (size - 1) + 1, stride)[..., ::dilation]
        # From (batch, channels, *places, *taps) to (channels, *taps, batch, *places).
        places = range(2, 2 + count)
        patches = x.permute(1, *range(2 + count, x.ndim), 0, *places)
        result = self._times(patches.flatten(0, count).flatten(1))
        shape = (self.out_channels, x.shape[0], *x.shape[2 : 2 + count])
        return result.view(shape).transpose(0, 1).contiguous()


class SparseExperts(nn.Module):
    """Transformers' stacked experts, with a gate and an activation between their two weights."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        is_turned = row_of(layer)["down_proj"].input_dim == 1  # type: ignore[union-attr]
        self.act_fn, self.training = layer.act_fn, False
        self.gate_up, self.down = (
            nn.ModuleList(SparseLinear(x.T if is_turned else x, None) for x in stack)
            for stack in (layer.gate_up_proj, layer.down_proj)
        )

    def forward(self, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor) -> Tensor:
        result = torch.zeros_like(hidden_states)
        for expert, (gate_up, down) in enumerate(zip(self.gate_up, self.down, strict=True)):
            tokens, ranks = torch.where(top_k_index == expert)
            if _is_recorded() or len(tokens):
                gate, up = gate_up(hidden_states[tokens]).chunk(2, dim=-1)
                outputs = down(self.act_fn(gate) * up) * top_k_weights[tokens, ranks, None]
                result.index_add_(0, tokens, outputs.to(result.dtype))
        return result


def _is_recorded() -> bool:
    """A traced or exported graph must serve every batch size, so it takes no shortcut."""
    return torch.jit.is_tracing() or torch.compiler.is_compiling()


def _contiguous(matrix: Tensor) -> Tensor:
    if _is_recorded():
        return matrix.clone(memory_format=torch.contiguous_format)
    if matrix.is_contiguous() or not (matrix.is_cpu and matrix.T.is_contiguous()):
        return matrix.contiguous()
    # Shuffling the channels of one pixel is a transposition, and the only vectorised one.
    pixel = matrix.T.view(1, 1, 1, -1).permute(0, 3, 1, 2)
    return F.channel_shuffle(pixel, matrix.shape[1]).view(matrix.shape)


def sparse_stacks(layer: nn.Module) -> list[Tensor]:
    """The weights of stacked experts, if at least half of each is zero."""
    names = [name for name, matrix in row_of(layer).items() if matrix is not None]
    stacks = [getattr(layer, name) for name in names if type(layer).__name__.endswith("Experts")]
    return stacks if all(map(_is_half_zero, stacks)) else []


def _is_half_zero(x: Any) -> bool:
    is_plain = type(x) in (nn.Parameter, Tensor) and x.layout == torch.strided
    return is_plain and x.is_floating_point() and bool(2 * x.count_nonzero() <= x.numel())


def sparse_form(layer: Any) -> nn.Module | None:
    """None unless the layer is sure to compute what its plain class does."""
    if layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer):
        return None
    try:
        if sparse_stacks(layer):
            own = {name for name, _ in layer.named_parameters()}
            is_plain = own == {"gate_up_proj", "down_proj"} and hasattr(layer, "act_fn")
            return SparseExperts(layer) if is_plain else None
        return _single_form(layer) if _is_half_zero(getattr(layer, "weight", None)) else None
    except NotImplementedError:  # The device has no sparse tensors.
        return None


def _single_form(layer: Any) -> SparseLayer | None:
    kind = type(layer)
    if kind.forward is nn.Linear.forward:
        return SparseLinear(layer.weight, layer.bias)
    if qualified_name(kind) == "transformers.Conv1D":
        return SparseLinear(layer.weight.T, layer.bias)
    for plain in (nn.Conv1d, nn.Conv2d, nn.Conv3d):
        is_plain = kind.forward is plain.forward and kind._conv_forward is plain._conv_forward
        if is_plain and layer.groups == 1:
            return SparseConvolution(layer)
    return None
