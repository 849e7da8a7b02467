"""`torch-proxas compare`."""

from argparse import ArgumentParser
from typing import Any

from ..experiments._compare import compare
from ..experiments._problem import LOSSES, PENALTIES
from ._flags import at_least

job = compare


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="?", metavar="DATA", help="a file or a name (default: breast cancer)")
    add("--test", metavar="FILE", help="a file of the same kind, on which to report accuracy too")
    add(
        "--label", metavar="COLUMN", help="read the files as CSV or TSV, with labels in this column"
    )
    names: dict[str, Any] = {"action": "append", "default": [], "metavar": "COLUMN"}
    add("--ignore", **names, help="a column to leave out; may be repeated")
    add("--keep", **names, help="a column to use although it looks like identifiers")
    add("--standardize", action="store_true", help="scale each feature to variance 1")
    add("--intercept", action="store_true", help="fit an intercept, which is not penalised")
    add("--penalty", choices=PENALTIES, default="l0", help="default: l0")
    add("--lambda", dest="lam", type=at_least(0, float), default=1e-3, help="default: 1e-3")
    add("--loss", choices=LOSSES, default="paper", help="default: paper")
    add("--batch-size", type=at_least(1, int), help="default: the square root of n")
    add("--budget", type=at_least(1, float), default=20, help="evaluations per example (20)")
    add("--seeds", type=at_least(1, int), default=3, help="runs per method (3)")
    add("--lr", type=at_least(0, float), help="one step size for all (default: searched)")
