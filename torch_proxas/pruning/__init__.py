"""Parameter groups, reports, masks and export."""

from ._groups import param_groups
from ._layers import register_layer
from ._masks import freeze_mask, pruning_masks
from ._report import SparsityReport, sparsity_report
from ._shrink import shrink, silence_filters
from ._sparsify import sparsify

__all__ = [
    "SparsityReport",
    "freeze_mask",
    "param_groups",
    "pruning_masks",
    "register_layer",
    "shrink",
    "silence_filters",
    "sparsify",
    "sparsity_report",
]
