"""torch's `MultiheadAttention` with fewer heads. Pickles of shrunk models name this module."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class NarrowAttention(nn.MultiheadAttention):
    """torch's own forward pass insists that the heads together are as wide as the input."""

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        if is_causal and attn_mask is None:
            raise RuntimeError("is_causal is only a hint; pass the causal attn_mask too")
        is_turned = query.ndim == 3 and not self.batch_first
        q, k, v = self._projected(
            [x.transpose(0, 1) if is_turned else x for x in (query, key, value)]
        )
        mask = self._joined_mask(attn_mask, key_padding_mask, q)
        dropout, weights = self.dropout * self.training, None
        if need_weights:
            scores = q * self.head_dim**-0.5 @ k.mT
            weights = F.dropout((scores if mask is None else scores + mask).softmax(-1), dropout)
            heads = weights @ v
            weights = weights.mean(dim=-3) if average_attn_weights else weights
        else:
            heads = F.scaled_dot_product_attention(q, k, v, mask, dropout)
        joined = heads.transpose(-3, -2).flatten(-2)
        joined = joined.transpose(0, 1) if is_turned else joined
        return F.linear(joined, self.out_proj.weight, self.out_proj.bias), weights

    def _projected(self, inputs: list[Tensor]) -> list[Tensor]:
        separate = self.q_proj_weight, self.k_proj_weight, self.v_proj_weight
        weights = separate if self.in_proj_weight is None else self.in_proj_weight.chunk(3)
        biases = [None] * 3 if self.in_proj_bias is None else self.in_proj_bias.chunk(3)
        return [
            F.linear(x, weight, bias).unflatten(-1, (self.num_heads, -1)).transpose(-3, -2)
            for x, weight, bias in zip(inputs, weights, biases, strict=True)
        ]

    def _joined_mask(self, pairs: Tensor | None, padding: Tensor | None, q: Tensor) -> Any:
        masks = []
        if pairs is not None:
            masks.append(pairs.unflatten(0, q.shape[:-2]) if pairs.ndim == 3 else pairs)
        if padding is not None:
            masks.append(padding[..., None, None, :])
        terms = [
            x if x.is_floating_point() else q.new_zeros(x.shape).masked_fill(x, -torch.inf)
            for x in masks
        ]
        return sum(terms[1:], terms[0]).to(q.dtype) if terms else None


def follow_heads_(model: nn.Module) -> None:
    """Let each plain `MultiheadAttention` that has lost heads work with those that are left."""
    for layer in model.modules():
        if type(layer) not in (nn.MultiheadAttention, NarrowAttention):
            continue
        own: Any = layer
        if (count := own.out_proj.weight.shape[1] // own.head_dim) != own.num_heads:
            own.__class__, own.num_heads = NarrowAttention, count
            # This and the switch below keep torch's transformer layers off their fused kernels.
            own._qkv_same_embed_dim = False
    for layer in (layer for layer in model.modules() if isinstance(layer, nn.TransformerEncoder)):
        if any(isinstance(part, NarrowAttention) for part in layer.modules()):
            layer.use_nested_tensor = False
