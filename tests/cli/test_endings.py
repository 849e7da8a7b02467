"""However the command is stopped, it says so in one line and leaves no worker behind."""

import multiprocessing
import os
import signal
import sys
import time

import numpy as np
import pytest
import torch

from tests.support import python
from torch_proxas.__main__ import main
from torch_proxas.experiments._study import Study

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")


@pytest.fixture(autouse=True)
def _interruptible():
    """A job in a shell's background ignores Ctrl-C, and so would its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def interrupt_the_parent():
    os.kill(os.getppid(), signal.SIGINT)
    time.sleep(60)


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (lambda: os.kill(os.getpid(), signal.SIGKILL), 1, "a worker process died"),
        (lambda: np.empty(2**50), 1, "out of memory"),
        (lambda: torch.empty(2**50), 1, "out of memory"),
        (interrupt_the_parent, 130, "interrupted"),
    ],
)
def test_a_fault_in_one_worker(fault, status, message, tmp_path, monkeypatch, capsys):
    def run(study, problem):
        time.sleep(60) if study.method.name == "SGD uniform" else fault()

    monkeypatch.setattr(Study, "run", run)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    monkeypatch.setattr(sys, "argv", ["torch-proxas", "compare", "--out", str(tmp_path)])
    before = set(multiprocessing.active_children())
    assert main() == status and message in capsys.readouterr().err.splitlines()[-1]
    assert set(multiprocessing.active_children()) <= before and not list(tmp_path.iterdir())


@pytest.mark.parametrize("how", ["module", "script", "library"])
def test_ctrl_c_while_torch_is_imported(how, tmp_path):
    """The working folder comes first on the path, so its torch.py stands in for a slow import."""
    (tmp_path / "torch.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    for name in ("torch-proxas", "train.py"):
        (tmp_path / name).write_text("from torch_proxas.__main__ import main")
    if how == "library":
        assert "KeyboardInterrupt" in python("train.py", cwd=tmp_path, status=-signal.SIGINT).stderr
    else:
        start = ["-m", "torch_proxas"] if how == "module" else ["torch-proxas"]
        error = python(*start, "compare", "--out", "x", cwd=tmp_path, status=130).stderr
        assert error == "torch-proxas: interrupted\n"
