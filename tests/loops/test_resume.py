import itertools

import pytest
import torch

from tests.loops.resumable import Run
from tests.support import OURS, python, same

LOADERS = [*itertools.product(["weighted", "stock", "stateful"], [0, 2]), ("dcp", 0)]
CASES = [(kind, *loader) for kind in [*OURS, "hook"] for loader in LOADERS]
# Of the calls after each step and each epoch: an epoch's last batch, its end, and mid-epoch.
STOPS = (3, 4, 6)

pytestmark = pytest.mark.filterwarnings(
    "ignore:torch.distributed is", "ignore:.*set_vital", "ignore:.*read ahead"
)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, results = tmp_path_factory.mktemp("resume"), {}
    for case in CASES:
        run, calls = Run(*case, seed=1), itertools.count()

        def save(run=run, case=case, calls=calls):
            if (call := next(calls)) in STOPS or case[1:] == ("weighted", 0):
                run.save(folder / f"{'-'.join(map(str, case))}-{call}.saved")

        results[case] = run.finish(save)
    python("-m", "tests.loops.resumable", folder)
    return folder, results


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_new_process_continues_bit_for_bit(finished, case):
    folder, results = finished
    paths = list(folder.glob(f"{'-'.join(map(str, case))}-*.final"))
    assert len(paths) >= len(STOPS)
    assert same(results[case], results[case[0], "weighted", 0])
    for path in paths:
        assert same(torch.load(path, weights_only=True), results[case]), path.name
