import pytest
import torch

import torch_proxas as px
from tests.loops import modes
from tests.loops.ranks import WRAPS
from tests.loops.test_distributed import assert_all_equal
from tests.support import Job, every_kind, same, torchrun

pytestmark = pytest.mark.usefixtures("float64")
plain_kinds = pytest.mark.parametrize("kind", ["sgd", "hook"])
needs_fsdp2 = pytest.mark.skipif("fsdp" not in WRAPS, reason="this torch has no FSDP2 on the CPU")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    path = tmp_path_factory.mktemp("modes") / "rank"
    torchrun(2, "-m", "tests.loops.modes", path)
    return [torch.load(f"{path}-{rank}") for rank in range(2)]


@every_kind
@pytest.mark.parametrize("option", modes.DDP_OPTIONS)
def test_ddps_options_give_the_result_of_one_process(results, option, kind):
    assert_all_equal(results, (option, kind), modes.ddp_with(option, kind))


def test_an_anchor_weighs_each_ranks_batches_by_their_size(results):
    assert_all_equal(results, "anchor", 3.0)


@plain_kinds
def test_replicas_stay_equal_after_join(results, kind):
    assert same(results[0]["join", kind], results[1]["join", kind])


@plain_kinds
def test_zero_redundancy_resumes(results, kind):
    expected = Job(kind, prox=px.L1(0.1), latent=True, momentum=0.5).train(1)
    assert_all_equal(results, ("zero", kind), expected.model.state_dict())


@plain_kinds
def test_an_elementwise_penalty_is_right_under_fsdp1(results, kind):
    expected = modes.flat_shards(kind, wrap=False, latent=True, momentum=0.5)
    assert_all_equal(results, ("flat", kind), expected)


def test_the_rest_of_fsdp1_and_zero_is_refused(results):
    assert all(result["refusals"] for result in results)


@needs_fsdp2
@every_kind
def test_all_ranks_see_a_write_to_one_shard(results, kind):
    assert_all_equal(results, ("rewound", kind), modes.rewound(kind))


@needs_fsdp2
def test_a_frozen_mask_holds_sharded_gradients_at_zero(results):
    assert [result["frozen"] for result in results] == [[False, False, True, True]] * 2


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("target", modes.TARGETS)
def test_sparsify_gives_the_result_of_one_process(results, wrap, target):
    assert_all_equal(results, (wrap, target), modes.sparsified(target))
