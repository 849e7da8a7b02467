"""What the benchmarks share: arguments, stored parallel runs, timing and tables."""

import argparse
import itertools
import json
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

Run = dict[str, Any]
SEEDS = (0, 1, 2)
TUNING_SEED = 100


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--data", type=Path, default=Path("data"), help="the data folder")
    result.add_argument("--out", type=Path, default=Path("results"), help="runs are kept here")
    return result


class Runner:
    """Runs `function(run)` on two single-threaded workers. Stored runs are not repeated."""

    def __init__(self, function: Callable[[Run], Run], store: Path) -> None:
        store.parent.mkdir(parents=True, exist_ok=True)
        store.touch()
        self._function, self._store = function, store
        self._done = dict(map(json.loads, store.read_text().splitlines()))
        context = multiprocessing.get_context("spawn")
        self._pool = ProcessPoolExecutor(2, context, torch.set_num_threads, (1,))

    def __call__(self, runs: Sequence[Run]) -> list[Run]:
        keys = [json.dumps(run, sort_keys=True) for run in runs]
        missing = {key: run for key, run in zip(keys, runs, strict=True) if key not in self._done}
        results = self._pool.map(self._function, missing.values())
        for key, result in zip(tqdm(missing, disable=not missing), results, strict=True):
            self._done[key] = result
            with self._store.open("a") as file:
                print(json.dumps([key, result]), file=file)
        return [self._done[key] for key in keys]

    def best(self, run: Run, grid: Iterable[Run], score: Callable[[Run], float]) -> Run:
        """The settings in `grid` with the lowest score on the tuning seed."""
        candidates = list(grid)
        results = self([{**run, **settings, "seed": TUNING_SEED} for settings in candidates])
        scores = [score(result) for result in results]
        ranked = [(s, i) for i, s in enumerate(scores) if s == s]  # NaN never wins.
        return candidates[min(ranked, default=(0, 0))[1]]

    def seeded(self, runs: Sequence[Run]) -> list[list[Run]]:
        """For each run, its results on the reported seeds."""
        results = iter(self([{**run, "seed": seed} for run in runs for seed in SEEDS]))
        return [[next(results) for _ in SEEDS] for _ in runs]


def grid(**knobs: Sequence[Any]) -> list[Run]:
    return [dict(zip(knobs, values, strict=True)) for values in itertools.product(*knobs.values())]


def spread(results: Sequence[Run], key: str, digits: int = 1) -> str:
    values = torch.tensor([result[key] for result in results], dtype=torch.float64)
    return f"{values.mean():.{digits}f} ± {values.std():.{digits}f}"


def settings_text(settings: Run) -> str:
    return ", ".join(f"{key} {value}" for key, value in settings.items())


def interleaved_seconds(calls: dict[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """Median of what each call reports. They take turns, so that drift touches all alike."""
    samples = [{name: call() for name, call in calls.items()} for _ in range(rounds + 2)][2:]
    return {name: statistics.median(sample[name] for sample in samples) for name in calls}


def timed(function: Callable[[], object], repeats: int = 1) -> Callable[[], float]:
    def call() -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            function()
        return (time.perf_counter() - start) / repeats

    return call


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
