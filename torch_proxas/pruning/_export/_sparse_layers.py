"""Linear and convolutional layers for inference, on torch's kernels for CSR matrices."""

import math
import warnings
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._core._tensors import widened
from .._model._layers import qualified_name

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
        values = widened(self.values)  # The CPU's sparse kernels have no 16-bit floats.
        dense = _contiguous(inputs.to(values.dtype))
        if 0 < dense.shape[1] <= _FEW_ROWS:
            weight = self._matrix(values)
            result = torch.stack([weight.mv(x.contiguous()) for x in dense.unbind(1)], dim=1)
        elif dense.is_cpu and dense.numel():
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
        shape = (self.out_channels, len(x), *x.shape[2 : 2 + count])
        return result.view(shape).transpose(0, 1).contiguous()


def _contiguous(matrix: Tensor) -> Tensor:
    if matrix.is_contiguous() or not (matrix.is_cpu and matrix.T.is_contiguous()):
        return matrix.contiguous()
    # Shuffling the channels of one pixel is a transposition, and the only vectorised one.
    pixel = matrix.T.view(1, 1, 1, -1).permute(0, 3, 1, 2)
    return F.channel_shuffle(pixel, matrix.shape[1]).view(matrix.shape)


def sparse_form(layer: Any) -> SparseLayer | None:
    """None unless the layer is sure to compute what its plain class does."""
    has_hooks = layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer)
    weight = getattr(layer, "weight", None)
    if has_hooks or type(weight) not in (nn.Parameter, Tensor) or weight.layout != torch.strided:  # type: ignore[union-attr]
        return None
    if (
        not layer.weight.is_floating_point()
        or 2 * layer.weight.count_nonzero() > layer.weight.numel()
    ):
        return None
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
