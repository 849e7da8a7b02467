import os
from pathlib import Path

import pytest
import torch

from tests.support import australian_lookalike

DEVICES = (
    ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=DEVICES)
def device(request):
    """Each device present, with the widest dtype that it has as the default."""
    torch.set_default_dtype(torch.float32 if request.param == "mps" else torch.float64)
    yield request.param
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def real_data():
    if "TORCH_PROXAS_DATA" not in os.environ:
        pytest.skip("set TORCH_PROXAS_DATA to a folder with the LIBSVM data sets")
    return Path(os.environ["TORCH_PROXAS_DATA"])


@pytest.fixture(scope="session")
def lookalike():
    return australian_lookalike()
