import pytest

from tests.support import australian_lookalike


@pytest.fixture(scope="session")
def lookalike():
    return australian_lookalike()
