"""Choose the verb, run it, and report its warnings and errors in one line each."""

import sys
import warnings
from pathlib import Path

import torch_proxas as px

from ..experiments._text import printable
from . import _compare, _reproduce
from ._flags import Parser


def _parser() -> Parser:
    parser = Parser(prog="torch-proxas", description="Train sparse linear classifiers.")
    parser.add_argument("--version", action="version", version=px.__version__)
    commands = parser.add_subparsers(required=True, metavar="{compare,reproduce}")
    for name, verb in {"compare": _compare, "reproduce": _reproduce}.items():
        sub = commands.add_parser(name, help=verb.SUMMARY, description=verb.SUMMARY)
        sub.set_defaults(job=verb.job)
        sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="results folder")
        verb.add_flags(sub.add_argument)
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
