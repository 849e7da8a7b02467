import numpy as np
import pytest


@pytest.fixture(scope="session")
def lookalike():
    """LIBSVM text with the shape and label counts of australian."""
    rng, lines = np.random.default_rng(0), []
    for label in [1] * 307 + [-1] * 383:
        row = rng.normal(size=14) + label * (np.arange(14) < 3)
        lines.append(" ".join([str(label), *(f"{j}:{v:.3f}" for j, v in enumerate(row, 1))]))
    return "\n".join(lines).encode() + b"\n"
