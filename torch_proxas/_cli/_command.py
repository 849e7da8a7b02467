"""Choose the verb, run it, and report its warnings and errors in one line each."""

import importlib
import sys
import warnings
from pathlib import Path

import torch_proxas as px

from .._core._text import printable
from ._flags import Parser

_VERBS = {
    "prune": "Prune a Transformers model, from a text file or a folder of images.",
    "compare": "Compare the optimizers and samplers on one data set.",
    "reproduce": "Redo the paper's experiment; a rerun picks up where it stopped.",
}


def _parser(argv: list[str]) -> Parser:
    """Only the chosen verb's file is imported, since each needs its own extra."""
    parser = Parser(prog="torch-proxas", description="Prune models, and train sparse classifiers.")
    parser.add_argument("--version", action="version", version=px.__version__)
    commands = parser.add_subparsers(required=True, metavar="{" + ",".join(_VERBS) + "}")
    for name, summary in _VERBS.items():
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="results folder")
        if name in argv[:1]:
            verb = importlib.import_module(f"._{name}", __package__)
            sub.set_defaults(job=verb.job)
            verb.add_flags(sub)
    return parser


def _say(message: object) -> None:
    sys.stdout.flush()
    print(f"torch-proxas: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def run(argv: list[str]) -> int:
    args = _parser(argv).parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            warnings.filterwarnings(
                "always", category=UserWarning, module="torch_proxas.(exp|_cli)"
            )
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
