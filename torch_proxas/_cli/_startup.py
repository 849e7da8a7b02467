"""Ctrl-C while the command imports torch, which happens before any of its own code runs."""

import os
import signal
import sys
from pathlib import Path
from typing import NoReturn

INTERRUPTED, INTERRUPTED_STATUS = "torch-proxas: interrupted", 130


def _is_command() -> bool:
    if sys.argv[:1] == ["-m"]:
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "torch_proxas"
    return bool(sys.argv) and Path(sys.argv[0]).stem == "torch-proxas"


def _exit(*_: object) -> NoReturn:
    # An exception would be swallowed or renamed by some of the modules that are being imported.
    print(INTERRUPTED, file=sys.stderr, flush=True)
    os._exit(INTERRUPTED_STATUS)


def end_startup() -> None:
    """From here on there may be files to clean up, so Ctrl-C raises as usual."""
    if signal.getsignal(signal.SIGINT) is _exit:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _exit)
