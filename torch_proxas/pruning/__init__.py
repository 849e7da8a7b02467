"""Parameter groups, reports, masks and export."""

from ._coupling._head_table import register_attention
from ._coupling._targets import Channels, Heads
from ._export._files import load_pruned, save_pruned
from ._export._folders import load_pretrained, save_pretrained
from ._export._shrink import shrink, silence_filters
from ._export._to_sparse import to_sparse
from ._groups import param_groups
from ._masks import freeze_mask, pruning_masks
from ._model._layers import register_layer
from ._prune import prune
from ._report import SparsityReport, sparsity_report
from ._sparsify import sparsify

__all__ = [
    "Channels",
    "Heads",
    "SparsityReport",
    "freeze_mask",
    "load_pretrained",
    "load_pruned",
    "param_groups",
    "prune",
    "pruning_masks",
    "register_attention",
    "register_layer",
    "save_pretrained",
    "save_pruned",
    "shrink",
    "silence_filters",
    "sparsify",
    "sparsity_report",
    "to_sparse",
]
