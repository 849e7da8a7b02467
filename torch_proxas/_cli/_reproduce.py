"""`torch-proxas reproduce`."""

from argparse import ArgumentParser

from ..experiments._reproduce import reproduce

job = reproduce


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("datasets", nargs="*", metavar="DATASET", help="australian, ijcnn1, covtype (default: all)")
    add("--quick", action="store_true", help="four passes and two seeds")
