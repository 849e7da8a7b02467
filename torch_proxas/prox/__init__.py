"""Penalties, constraints and groups."""

from ._base import Penalty
from ._concave import MCP, SCAD, CappedL1, LogSum
from ._constraints import NM, Sparsity
from ._group import Group
from ._power import L0, L1, LHalf, Lp
from ._quantize import Quantize

__all__ = [
    "L0",
    "L1",
    "MCP",
    "NM",
    "SCAD",
    "CappedL1",
    "Group",
    "LHalf",
    "LogSum",
    "Lp",
    "Penalty",
    "Quantize",
    "Sparsity",
]
