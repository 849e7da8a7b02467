"""Arguments and error reporting of the command line."""

import argparse
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import torch_proxas as px

from ._compare import compare
from ._problem import LOSSES, PENALTIES
from ._reproduce import reproduce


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


def run(argv: list[str]) -> int:
    args = _parser().parse_args(argv)
    try:
        args.job(args)
    except (ValueError, OSError, MemoryError) as error:
        message = str(error) or "out of memory; use less data"
        print(f"torch-proxas: {' '.join(message.splitlines())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torch-proxas: interrupted", file=sys.stderr)
        return 130
    return 0
