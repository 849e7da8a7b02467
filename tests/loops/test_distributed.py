import pytest
import torch

from tests.loops.ranks import PROXES, TARGETS, WRAPS, Parallel, sparsify_on_shards
from tests.support import Job, every_kind, torchrun

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.slow]
wraps = pytest.mark.parametrize("wrap", WRAPS)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """What each rank of a two-rank and of a three-rank job saw."""
    folder = tmp_path_factory.mktemp("ranks")
    for ranks in (2, 3):
        torchrun(ranks, "-m", "tests.loops.ranks", folder)
    return [torch.load(folder / f"{size}-{rank}.pt") for size in (2, 3) for rank in range(size)]


def assert_all_equal(results, key, expected):
    for result in results:
        torch.testing.assert_close(result[key], expected, rtol=0, atol=1e-10)


@wraps
@every_kind
@pytest.mark.parametrize("prox", PROXES)
def test_ranks_equal_one_process(results, wrap, kind, prox):
    assert_all_equal(results, (wrap, kind, prox), Parallel(None, kind, prox).train().result())
    assert results[-1]["empty"] > 0


@wraps
@every_kind
def test_a_checkpoint_of_two_ranks_resumes_on_three(results, wrap, kind):
    expected = Parallel(None, kind, "sparsity").train().result()
    assert_all_equal(results[2:], (wrap, kind, "resumed"), expected)


def test_an_anchor_reduces_once_under_ddp(results):
    assert_all_equal(results, "anchor", (1, Parallel(None, "sarah", "mcp").anchor()))


@pytest.mark.parametrize("kind", ["sgd", "hook"])
def test_zero_redundancy(results, kind):
    assert_all_equal(results, ("zero", kind), list(Job("sgd").train(1).model.parameters()))


def test_refusals_hold_on_every_rank(results):
    assert all(result["refusals"] for result in results)


def test_shards_of_rows_exchange_only_counts(results):
    assert [result["shards"] for result in results] == [(["allreduce_"], True)] * 5


@pytest.mark.parametrize("target", TARGETS, ids=repr)
def test_sparsify_ranks_shards_of_rows_without_gathering(results, target):
    expected, _ = sparsify_on_shards(target, None)
    for result in results:
        (rows, collectives), (columns, _) = (result[repr(target), dim] for dim in (0, 1))
        torch.testing.assert_close([rows, columns], [expected] * 2, rtol=0, atol=1e-10)
        assert collectives == {"allreduce_"}


def test_scores_on_devices_reach_every_rank(results):
    expected = [[2, 2, 1, 1, 1, 5]] * 2 + [[3.5, 3.5, 3.5, 3.5, 1, 5]] * 3
    assert [result["scores"] for result in results] == expected


@wraps
@pytest.mark.parametrize(("kind", "prox"), [("spider", "mcp"), *(("sarah", p) for p in PROXES)])
def test_self_tuned_ranks_equal_one_process(results, wrap, kind, prox):
    expected = Parallel(None, kind, prox, "auto").train(3).result()
    assert_all_equal(results, (wrap, kind, prox, "auto"), expected)
