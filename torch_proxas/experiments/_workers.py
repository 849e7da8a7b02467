"""Run studies two at a time. Forked workers share the data; elsewhere, one process runs all."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

import torch

from ._problem import Problem
from ._study import Study

_WORKERS = 2


def run_studies(problem: Problem, studies: list[Study]) -> Iterator[dict[str, Any]]:
    """Results as they finish."""
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2 or len(studies) < 2:
        yield from (study.run(problem) for study in studies)
        return
    # The first optimizer loads much of torch; made here, the workers share that memory.
    torch.optim.SGD([torch.zeros(1)])
    # A Pool would wait for ever for a worker that died, and an executor cannot stop its workers.
    context, waiting = multiprocessing.get_context("fork"), list(studies)
    running: dict[Any, BaseProcess] = {}
    try:
        while waiting or running:
            while waiting and len(running) < _WORKERS:
                ours, theirs = context.Pipe(duplex=False)
                arguments = waiting.pop(0), problem, ours, theirs
                with theirs:
                    worker = context.Process(target=_work, args=arguments, daemon=True)
                    _start(worker)
                    running[ours] = worker
            for pipe in wait(running):
                yield _result(pipe, running.pop(pipe))
    finally:
        for process in running.values():
            process.kill()
            process.join()


def _start(worker: BaseProcess) -> None:
    """It inherits a block on interrupts, since we report those and stop it."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        worker.start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _work(study: Study, problem: Problem, reader: Connection, writer: Connection) -> None:
    # With this end open, a send to a parent that was killed would never return.
    reader.close()
    try:
        result: Any = study.run(problem)
    except Exception as error:
        result = error
    writer.send(result)


def _result(pipe: Any, worker: BaseProcess) -> dict[str, Any]:
    try:
        with pipe:
            result = pipe.recv()
    except (EOFError, OSError):
        worker.join()
        raise ChildProcessError(
            f"a worker process died with exit code {worker.exitcode}, most likely for want of "
            "memory; use less data, or one core, as with taskset -c 0"
        ) from None
    worker.join()
    if isinstance(result, Exception):
        raise result
    return result
