"""What went wrong in a comparison, and which flag would mend it."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from statistics import median

from ._tables import Record


def warnings_for(methods: list[Record], majority: Record, args: Namespace) -> Iterator[str]:
    """Each is about the methods that have a fault on most of their seeds."""

    def those(has_fault: Callable[[Record], bool]) -> str:
        names = [m["name"] for m in methods if median(map(has_fault, m["runs"])) >= 0.5]
        return "all of them" if len(names) == len(methods) else ", ".join(names)

    def has_risen(run: Record) -> bool:
        return run["diverged"] or run["objective"] > run["curve"]["objective"][0]

    def is_trivial(run: Record) -> bool:
        return not run["diverged"] and any(run[key] <= share for key, share in majority.items())

    scaling = ["--standardize"] * (args.data is not None and not args.standardize)
    if names := those(has_risen):
        step = "a larger --batch-size" if args.lr is None else "a smaller --lr or none"
        yield _advice("ended above the starting objective", names, [step, *scaling])
    if names := those(lambda run: run["nonzeros"] == 0):
        remedies = ["a smaller --lambda", *scaling]
        if args.penalty in ("l0", "lhalf"):
            remedies.append("--penalty l1")
        yield _advice("ended with all weights zero", names, remedies)
    if names := those(is_trivial):
        remedies = ["--loss logistic"] * (args.loss == "paper") + scaling
        remedies += ["--intercept"] * (not args.intercept)
        fault = "did not beat always predicting the majority class"
        yield _advice(fault, names, remedies or ["a smaller --lambda", "a larger --budget"])


def _advice(fault: str, names: str, remedies: list[str]) -> str:
    return f"these methods {fault}: {names}. Try {', or '.join(remedies)}."
