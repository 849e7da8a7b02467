"""The rule for each of torch's operations. One without a rule keeps all that it touches whole."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from . import _maps, _moves
from ._products import Products

Rule = Callable[..., Any]

_NAMES: dict[Rule, str] = {
    _moves.same: "alias clone detach lift_fresh",
    _moves.converted: "_to_copy",
    _moves.restrided: "as_strided",
    _moves.permuted: "permute t transpose",
    _moves.reshaped: "view _unsafe_view _reshape_alias squeeze unsqueeze",
    _moves.repeated: "expand repeat",
    _moves.selected: "select unbind index_select",
    _moves.sliced: "slice",
    _moves.indexed: "index _unsafe_index",
    _moves.split: "split split_with_sizes unsafe_split",
    _moves.concatenated: "cat",
    _moves.stacked: "stack",
    _maps.multiplied: "mul",
    # Some versions of torch do not tag these as pointwise.
    _maps.pointwise: (
        "celu copy elu gelu hardshrink hardsigmoid hardswish hardtanh leaky_relu masked_fill mish "
        "log_sigmoid_forward _prelu_kernel silu softplus softshrink threshold"
    ),
    _maps.refilled: (
        "bernoulli empty_like fill full_like native_dropout normal ones_like rand_like randn_like "
        "rrelu_with_noise uniform zero zeros_like"
    ),
    partial(_maps.along_dims, keeps="all"): "amax amin flip max mean min roll",
    partial(_maps.along_dims, keeps="zero"): "cumsum linalg_vector_norm std sum var",
    partial(_maps.along_dims, keeps="none"): "_log_softmax _safe_softmax _softmax logsumexp",
    _maps.padded: "constant_pad_nd",
    _maps.layer_norm: "native_layer_norm _fused_rms_norm",
    _maps.channel_norm: (
        "native_batch_norm _native_batch_norm_legit _native_batch_norm_legit_no_training "
        "_batch_norm_no_update cudnn_batch_norm miopen_batch_norm native_group_norm"
    ),
    _maps.gated: "glu",
}
_RULES = {name: rule for rule, names in _NAMES.items() for name in names.split()}
_PRODUCTS = ("mm", "addmm", "bmm", "baddbmm", "_grouped_mm", "grouped_mm_fallback")
_SPATIAL = re.compile(
    r"_?((?:adaptive_)?(?:avg|max)_pool|upsample_[a-z_]+|re(?:flec|plica)tion_pad)(\d)d"
)


def name_of(operation: Any) -> str:
    """An in-place operation goes by the name of its plain form."""
    return operation._schema.name.partition("::")[2].removesuffix("_")


def rule_for(operation: Any, products: Products) -> Rule:
    name = name_of(operation)
    if any(argument.is_out for argument in operation._schema.arguments):
        return _moves.unknown
    if name in _RULES:
        return _RULES[name]
    if name in _PRODUCTS:
        return products.multiply
    if name == "convolution":
        return products.convolve
    if found := _SPATIAL.match(name):
        return partial(_maps.spatial, count=int(found[2]), averages=found[1] == "avg_pool")
    if torch.Tag.pointwise in operation.tags:
        is_random = torch.Tag.nondeterministic_seeded in operation.tags
        return _maps.refilled if is_random else _maps.pointwise
    return _moves.unknown
