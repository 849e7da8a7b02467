"""`torch-proxas prune`."""

import argparse
import contextlib
import re
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch_proxas as px

from .._core._checks import require, share
from .._core._files import new_folder
from .._core._text import printable
from ..pruning._calibration._batches import numbers_in
from ..pruning._calibration._placement import usable_device
from ..pruning._export._folders import PRUNED_FILE, write_model
from ._flags import at_least

require("transformers", "huggingface")

from ._pretrained._examples import held_apart  # noqa: E402
from ._pretrained._images import ImageFolder  # noqa: E402
from ._pretrained._scores import comparison, score  # noqa: E402
from ._pretrained._source import Source  # noqa: E402
from ._pretrained._texts import TextFile  # noqa: E402

_TARGETS = "0.7, 70%, 2:4, channels=0.5, heads=0.5 or channels=0.5,heads=0.5"
_STRUCTURES = {"channels": px.Channels, "heads": px.Heads}


def add_flags(parser: argparse.ArgumentParser) -> None:
    add, data = parser.add_argument, parser.add_mutually_exclusive_group(required=True)
    add("model", metavar="MODEL", help="a name on the Hugging Face hub, or a folder")
    data.add_argument("--text", type=Path, metavar="FILE", help="plain text, or JSON Lines")
    data.add_argument("--images", type=Path, metavar="DIR", help="a folder of images")
    add("--target", type=_target, required=True, metavar="T", help=_TARGETS.replace("%", "%%"))
    add("--examples", type=at_least(2, int), default=512, help="how many to prune from (512)")
    add("--length", type=at_least(4, int), help="the most tokens in an example (128)")
    add("--steps", type=at_least(0, int), default=0, help="the length of the second stage (0)")
    add("--device", help="where to compute, such as cuda (default: the CPU)")
    names: dict[str, Any] = {"action": "extend", "nargs": "+", "metavar": "NAME"}
    add("--include", **names, help="layers or glob patterns, in place of the default choice")
    add("--exclude", **names, default=[], help="layers or glob patterns to spare")


def _target(text: str) -> Any:
    def fraction(number: str) -> float:
        value = float(number[:-1]) / 100 if "%" in number else float(number)
        return share("the target", value, below_one=True)

    plain = "".join(text.lower().split())
    with contextlib.suppress(ValueError, KeyError):
        if pattern := re.fullmatch(r"(\d+):(\d+)", plain):
            return px.NM(*map(int, pattern.groups()))
        if "=" not in plain:
            return fraction(plain)
        pairs = [part.split("=") for part in plain.split(",")]
        if len(dict(pairs)) == len(pairs):
            return [_STRUCTURES[name](fraction(number)) for name, number in pairs]
    raise argparse.ArgumentTypeError(f"must be like {_TARGETS}, with shares below 1; got {text!r}")


def job(args: argparse.Namespace) -> None:
    # All that can be checked without the model is checked before any download.
    device = None if args.device is None else usable_device(args.device)
    if args.images and args.length:
        raise ValueError("--length counts tokens, so leave it out with --images")
    data = ImageFolder(args.images) if args.images else TextFile(args.text, args.length)
    if args.out.resolve() == Path(args.model).resolve():
        raise ValueError("--out is the model's own folder; give a new one")
    with new_folder(args.out) as draft:
        source = Source(args.model)
        preparer = data.preparer(source)
        examples = data.examples(source, preparer)
        batches, held_out = held_apart(examples, args.examples, data.path, source.batch_size)
        model = source.model()
        with _explained(args):
            batches, held_out = (data.completed(model, own) for own in (batches, held_out))
            score(model, [max(batches, key=numbers_in)], device, is_causal=source.is_causal)
            before = score(model, held_out, device, is_causal=source.is_causal)
        options = {name: vars(args)[name] for name in ("include", "exclude", "examples", "steps")}
        start = time.perf_counter()
        report = px.prune(model, batches, args.target, device=device, **options)
        seconds = time.perf_counter() - start
        if isinstance(args.target, list):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "the config of")
                model = px.shrink(model, held_out[0])
        after = score(model, held_out, device, is_causal=source.is_causal)
        loading = _save(model, draft, args.out)
        preparer.save_pretrained(draft)
    lines = [*repr(report).splitlines(), "", *comparison(before, after), ""]
    lines += [f"Pruning took {seconds:.0f} s. To load the result:", *loading]
    print("\n".join(map(printable, lines)))


@contextlib.contextmanager
def _explained(args: argparse.Namespace) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, TypeError, AttributeError, IndexError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"{args.model} does not run on these examples ({cause}). If they are too long for it, "
            "lower --length; if it needs other inputs too, call torch_proxas.prune on your own"
        ) from None


def _save(model: Any, draft: Path, folder: Path) -> list[str]:
    """Returns the lines of code that load it."""
    write_model(model, draft, {})
    if not (draft / PRUNED_FILE).exists():
        return [f"  model = transformers.{type(model).__name__}.from_pretrained({str(folder)!r})"]
    return [
        "  # No config can describe the new widths, so from_pretrained cannot load them.",
        f"  model = torch_proxas.load_pretrained({str(folder)!r})",
    ]
