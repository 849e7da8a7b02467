"""`torch-proxas reproduce`."""

from collections.abc import Callable
from typing import Any

from ..experiments._reproduce import reproduce

SUMMARY, job = "Redo the paper's experiment; a rerun picks up where it stopped.", reproduce


def add_flags(add: Callable[..., Any]) -> None:
    add("datasets", nargs="*", metavar="DATASET", help="australian, ijcnn1, covtype (default: all)")
    add("--quick", action="store_true", help="four passes and two seeds")
