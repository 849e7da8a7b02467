"""Arguments and error reporting of the command line."""

import argparse
import math
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import torch_proxas as px

from ._compare import compare
from ._problem import LOSSES, PENALTIES
from ._reproduce import reproduce
from ._text import printable


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")

    def _parse_optional(self, arg_string: str) -> Any:
        # argparse takes "-1e-3" for an option, and would blame a missing value.
        if arg_string[:1] == "-" and arg_string[1:2].isdigit():
            return None
        return super()._parse_optional(arg_string)


def _at_least(low: int, kind: type) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value < math.inf:
            noun = "whole number" if kind is int else "number"
            raise argparse.ArgumentTypeError(f"must be a {noun} of at least {low}, got {text!r}")
        return value

    return parse


def _parser() -> _Parser:
    parser = _Parser(prog="torch-proxas", description="Train sparse linear classifiers.")
    parser.add_argument("--version", action="version", version=px.__version__)
    commands = parser.add_subparsers(required=True, metavar="{compare,reproduce}")

    def command(job: Callable[[Any], None], summary: str) -> Callable[..., Any]:
        sub = commands.add_parser(job.__name__, help=summary, description=summary)
        sub.set_defaults(job=job)
        sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="results folder")
        return sub.add_argument

    add = command(compare, "Compare the optimizers and samplers on one data set.")
    add("data", nargs="?", metavar="DATA", help="LIBSVM file or name (default: breast cancer)")
    add("--test", metavar="FILE", help="a LIBSVM file on which to report accuracy too")
    add("--standardize", action="store_true", help="scale each feature to variance 1")
    add("--intercept", action="store_true", help="fit an intercept, which is not penalised")
    add("--penalty", choices=PENALTIES, default="l0", help="default: l0")
    add("--lambda", dest="lam", type=_at_least(0, float), default=1e-3, help="default: 1e-3")
    add("--loss", choices=LOSSES, default="paper", help="default: paper")
    add("--batch-size", type=_at_least(1, int), help="default: the square root of n")
    add("--budget", type=_at_least(1, float), default=20, help="evaluations per example (20)")
    add("--seeds", type=_at_least(1, int), default=3, help="runs per method (3)")
    add("--lr", type=_at_least(0, float), help="one step size for all (default: searched)")

    add = command(reproduce, "Redo the paper's experiment; a rerun picks up where it stopped.")
    add("datasets", nargs="*", metavar="DATASET", help="australian, ijcnn1, covtype (default: all)")
    add("--quick", action="store_true", help="four passes and two seeds")
    return parser


def _say(message: object) -> None:
    sys.stdout.flush()
    print(f"torch-proxas: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def run(argv: list[str]) -> int:
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            warnings.filterwarnings("always", category=UserWarning, module="torch_proxas.exp")
            # The command reports empty models itself, and only those that it keeps.
            warnings.filterwarnings("ignore", "pruning emptied")
            args.job(args)
    except (ValueError, OSError) as error:
        _say(error)
        return 1
    except (MemoryError, RuntimeError) as error:
        # torch has no class of its own for this on the CPU.
        if isinstance(error, RuntimeError) and "alloc" not in str(error):
            raise
        _say("out of memory; use fewer examples or features")
        return 1
    return 0
