"""`torch-proxas compare`."""

from argparse import ArgumentParser

from ..experiments._compare import compare
from ..experiments._problem import LOSSES, PENALTIES
from ._flags import at_least

job = compare


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="?", metavar="DATA", help="LIBSVM file or name (default: breast cancer)")
    add("--test", metavar="FILE", help="a LIBSVM file on which to report accuracy too")
    add("--standardize", action="store_true", help="scale each feature to variance 1")
    add("--intercept", action="store_true", help="fit an intercept, which is not penalised")
    add("--penalty", choices=PENALTIES, default="l0", help="default: l0")
    add("--lambda", dest="lam", type=at_least(0, float), default=1e-3, help="default: 1e-3")
    add("--loss", choices=LOSSES, default="paper", help="default: paper")
    add("--batch-size", type=at_least(1, int), help="default: the square root of n")
    add("--budget", type=at_least(1, float), default=20, help="evaluations per example (20)")
    add("--seeds", type=at_least(1, int), default=3, help="runs per method (3)")
    add("--lr", type=at_least(0, float), help="one step size for all (default: searched)")
