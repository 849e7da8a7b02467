import copy
import math

import pytest
import torch

import torch_proxas as px
from tests.support import same

scored = pytest.mark.parametrize(
    "kind", [px.IndependentSampler, px.ApproxIndependentSampler, px.ReshuffleSampler]
)


def test_seeds_and_epochs():
    torch.manual_seed(5)
    a = px.UniformSampler(50, 7)
    torch.manual_seed(5)
    b, c = px.UniformSampler(50, 7), px.UniformSampler(50, 7)
    iter(b)
    first = list(a)
    assert len(first) == len(a) == 8
    assert first == list(b) != list(c)
    assert list(a) == [a.draw(t).indices.tolist() for t in range(8, 16)] != first
    assert not hasattr(a, "batch_size") and not hasattr(a, "drop_last")


def test_a_loop_left_early_forfeits_its_epoch():
    sampler, full = px.UniformSampler(50, 10), px.FullSampler(6, 2)
    next(iter(sampler)), next(iter(full))
    assert list(sampler) == [sampler.draw(t).indices.tolist() for t in range(5, 10)]
    assert list(full) == [[0, 1], [2, 3], [4, 5]]


@scored
def test_new_scores_count_from_the_next_epoch(kind):
    sampler, twin = (kind(torch.ones(8), 2, seed=0, uniform_mix=0.2, smoothing=0.25) for _ in "ab")
    for batch, expected in zip(sampler, twin, strict=True):
        assert batch == expected
        if not sampler._scores_changed:
            sampler.update_scores(torch.tensor([3]), torch.tensor([5.0], requires_grad=True))
    assert torch.equal(sampler.probabilities, twin.probabilities)
    list(sampler)
    expected = 0.8 * px.optimal_probabilities([1, 1, 1, 4, 1, 1, 1, 1], 2) + 0.2 / 4
    torch.testing.assert_close(sampler.probabilities, expected)


@pytest.mark.parametrize(
    ("indices", "scores"), [([0, 1], [1, math.nan]), ([0, 9], [1, 1]), ([-1], [1]), ([0], [1, 1])]
)
def test_a_bad_update_changes_nothing(indices, scores):
    sampler = px.ReshuffleSampler([2, 3, 4], 1)
    before = copy.deepcopy(sampler.state_dict())
    with pytest.raises(ValueError, match=r"scores|indices"):
        sampler.update_scores(indices, scores)
    assert same(sampler.state_dict(), before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 9}, "n=9"),
        ({"format_version": 2}, "upgrade"),
        ({"kind": "Ramp"}, "of a Ramp"),
        ({"batch_size": 3}, "batch_size"),
    ],
)
def test_a_foreign_checkpoint_changes_nothing(change, message):
    sampler = px.IndependentSampler(torch.ones(8), 2, seed=0)
    before = copy.deepcopy(sampler.state_dict())
    with pytest.raises(ValueError, match=message):
        sampler.load_state_dict({**before, "seed": 7, **change})
    assert same(sampler.state_dict(), before)


def test_given_probabilities_survive_a_checkpoint_exactly():
    p = torch.rand(9, dtype=torch.float64)
    sampler, fresh = (px.IndependentSampler.from_probabilities(p) for _ in "ab")
    list(sampler)
    fresh.load_state_dict(sampler.state_dict())
    assert list(fresh) == list(sampler)
    assert torch.equal(fresh.probabilities, p)
