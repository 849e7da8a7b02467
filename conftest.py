"""Set-up shared by the tests and the docstring examples."""

import numpy as np
import pytest
import torch

import torch_proxas as px

torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded_namespace(doctest_namespace: dict[str, object]) -> None:
    torch.manual_seed(0)
    doctest_namespace.update(px=px, torch=torch, np=np, F=torch.nn.functional)


@pytest.fixture(autouse=True)
def _examples_write_to_scratch(request: pytest.FixtureRequest) -> None:
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
