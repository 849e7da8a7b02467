"""Run the tests that use a GPU, and then the step benchmark on it."""

import argparse
import subprocess
import sys

import torch

from examples.benchmarks import step_cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda", help="cpu rehearses")
    device = parser.parse_args().device
    if device == "cuda" and not torch.cuda.is_available():
        parser.error(
            "torch finds no CUDA device; install a CUDA build of torch, or pass --device cpu"
        )
    if status := subprocess.call([sys.executable, "-m", "pytest", "tests/loops", "-k", device]):
        sys.exit(status)
    step_cost.print_steps(device)
    step_cost.print_sparsify(device)


if __name__ == "__main__":
    main()
