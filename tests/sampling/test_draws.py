import itertools
import math
from collections import Counter

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch

import torch_proxas as px

SCORES = [1.0, 2.0, 0.5, 30.0, 4.0, 1.5]


def subset_law(sampler):
    """The probability of every subset, from the definition of each sampling."""
    p = sampler.probabilities.numpy()
    subsets = [s for size in range(7) for s in itertools.combinations(range(6), size)]

    def coins(q, subset):
        return math.prod(q[i] if i in subset else 1 - q[i] for i in range(6))

    if isinstance(sampler, px.UniformSampler):
        size = round(p.sum())
        return {s: (len(s) == size) / math.comb(6, size) for s in subsets}
    if isinstance(sampler, px.IndependentSampler):
        return {s: coins(p, s) for s in subsets}
    open_ = np.flatnonzero(p < 1)
    a = math.ceil(len(open_) * p[open_].max())
    pools = list(itertools.combinations(open_, a))
    chances = [np.where(p == 1, 1, np.isin(range(6), pool) * len(open_) * p / a) for pool in pools]
    return {s: sum(coins(q, s) for q in chances) / len(pools) for s in subsets}


PAPER_SAMPLERS = pytest.mark.parametrize(
    "sampler",
    [
        px.UniformSampler(6, 2, seed=0),
        px.IndependentSampler(SCORES, 1, seed=0),
        px.IndependentSampler(SCORES, 3, seed=0),
        px.ApproxIndependentSampler(SCORES, 2, seed=0),
        px.ApproxIndependentSampler.from_probabilities([0.1, 0.2, 0.3, 0.3, 0.45, 1], seed=0),
    ],
    ids=repr,
)


@PAPER_SAMPLERS
def test_subsets_occur_with_their_exact_probabilities(sampler, float64):
    law, seen, p = subset_law(sampler), Counter(), sampler.probabilities
    for step in range(6000):
        indices, weights = sampler.draw(step)
        drawn = indices[weights > 0]
        assert len(indices) >= 2
        assert torch.equal(weights[weights > 0], 1 / (6 * p[drawn]))
        seen[tuple(sorted(drawn.tolist()))] += 1
    assert all(law[subset] > 0 for subset in seen)
    for subset, chance in law.items():
        assert scipy.stats.binomtest(seen[subset], 6000, min(chance, 1)).pvalue > 1e-5, subset
    for i in range(6):
        rate = sum(count for subset, count in seen.items() if i in subset) / 6000
        assert rate == pytest.approx(float(p[i]), abs=0.025)


@PAPER_SAMPLERS
def test_enumeration_shows_no_bias_and_the_variance_bound(sampler):
    law, p = subset_law(sampler), sampler.probabilities.numpy()
    vectors = np.random.default_rng(0).normal(1, 1, (6, 3))
    chances = np.array(list(law.values()))
    member = np.array([np.isin(range(6), subset) for subset in law], dtype=float)
    estimates = member / (6 * p) @ vectors
    np.testing.assert_allclose(chances @ estimates, vectors.mean(0), atol=1e-12)
    variance = chances @ ((estimates - vectors.mean(0)) ** 2).sum(1)
    assert variance <= px.theory.variance_constant(sampler, np.linalg.norm(vectors, axis=1)) + 1e-12
    covariance = (member.T * chances) @ member - np.outer(p, p)
    assert (
        np.linalg.eigvalsh(np.diag(p * sampler.variance_factors.numpy()) - covariance)[0] > -1e-12
    )


@pytest.mark.parametrize("size", [1, 3, 7, 11, 12])
def test_optimal_probabilities_match_a_root_finder(size):
    scores = np.random.default_rng(size).lognormal(0, 2, 12)
    scale = scipy.optimize.brentq(lambda c: np.minimum(1, c * scores).sum() - size + 1e-13, 0, 1e6)
    p = px.optimal_probabilities(scores, size)
    assert p.dtype == torch.float64
    np.testing.assert_allclose(p, np.minimum(1, scale * scores), atol=1e-9)


def test_extreme_scores_keep_the_sampling_proper():
    assert px.optimal_probabilities([0, 1, 2], 1).tolist() == [0.25, 0.25, 0.5]
    assert px.optimal_probabilities([0, 0], 1).tolist() == [0.5, 0.5]
    p = px.optimal_probabilities([1e-320, 1e308, 1e308, 1], 3)
    assert p.min() > 0 and float(p.sum()) == pytest.approx(3)


def test_more_than_2_to_the_24_examples_and_tiny_probabilities():
    n = 2**24 + 1
    p = np.full(n, 1e-9)
    p[-1] = 0.4
    sampler = px.IndependentSampler.from_probabilities(p, steps=3000, seed=0)
    drawn = torch.cat([d.indices[d.weights > 0] for d in map(sampler.draw, range(3000))])
    assert int((drawn == n - 1).sum()) == pytest.approx(1200, abs=110)
    assert int((drawn < n - 1).sum()) == pytest.approx(3000 * n * 1e-9, abs=28)


@pytest.mark.parametrize("labels", [None, [0, 1, 1, 0, 2, 1]])
def test_reshuffling_is_unbiased_in_every_batch_with_counts_within_one(labels):
    sampler = px.ReshuffleSampler(SCORES, 2, steps=4, labels=labels, seed=0)
    p, total = sampler.probabilities, torch.zeros(4, 6)
    torch.testing.assert_close(p, 0.7 * px.optimal_probabilities(SCORES, 2) + 0.3 * 2 / 6)
    for epoch in range(2500):
        draws = [sampler.draw(4 * epoch + row) for row in range(4)]
        counts = torch.cat([draw.indices for draw in draws]).bincount(minlength=6)
        assert counts.sum() == 8 and ((counts - 4 * p).abs() < 1).all()
        for row, draw in zip(total, draws, strict=True):
            row.index_add_(0, *draw)
    torch.testing.assert_close(total / 2500, torch.full((4, 6), 1 / 6), rtol=0.2, atol=0)


def test_equal_scores_shuffle_and_labels_stratify():
    labels = torch.arange(40) % 4
    sampler = px.ReshuffleSampler(torch.ones(40), 8, labels=labels)
    first, second = list(sampler), list(sampler)
    assert first != second
    assert sorted(itertools.chain(*first)) == list(range(40))
    assert all(labels[batch].bincount().tolist() == [2] * 4 for batch in first)


@pytest.mark.parametrize("size", [1, 3, 7, 50])
def test_full_batches_average_to_the_mean(size, float64):
    values, sampler = torch.randn(7), px.FullSampler(7, size)
    means = [draw.mean(x) for x, draw in px.weighted_loader(values, sampler)]
    torch.testing.assert_close(sum(means) / len(sampler), values.mean())


@pytest.mark.parametrize(
    "kind", [px.IndependentSampler, px.ApproxIndependentSampler, px.ReshuffleSampler]
)
def test_shares_average_to_the_whole_draw(kind, float64):
    values = torch.randn(6)
    for step in range(20):
        draws = [kind(SCORES, 2, seed=1, rank=r, world_size=3).draw(step) for r in range(3)]
        draws.append(kind(SCORES, 2, seed=1).draw(step))
        *shares, whole = (draw.mean(values[draw.indices]) for draw in draws)
        torch.testing.assert_close(sum(shares) / 3, whole)


def test_padding_fixes_sizes_and_keeps_the_estimate(float64):
    values = torch.randn(200)
    plain, padded = (
        px.IndependentSampler(values.abs(), 20, seed=0, pad_to_multiple=k) for k in (1, 16)
    )
    for a, b in zip(map(plain.draw, range(30)), map(padded.draw, range(30)), strict=True):
        assert len(b.indices) in (16, 32) and len(b.indices.unique()) == len(b.indices)
        torch.testing.assert_close(a.mean(values[a.indices]), b.mean(values[b.indices]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: px.IndependentSampler([1, -1], 1), "entry 1 is -1"),
        (lambda: px.IndependentSampler([math.nan, 1], 1), "entry 0 is nan"),
        (lambda: px.IndependentSampler([], 1), "non-empty"),
        (lambda: px.IndependentSampler([1, 1], 3), r"batch_size .* 1\.\.2"),
        (lambda: px.UniformSampler(5, 0), r"batch_size .* 1\.\.5"),
        (lambda: px.UniformSampler(5, 2, rank=2, world_size=2), "rank"),
        (lambda: px.IndependentSampler.from_probabilities([0, 1]), r"\(0, 1\]"),
        (lambda: px.ReshuffleSampler([1, 1], 1, uniform_mix=2), "uniform_mix"),
        (lambda: px.ReshuffleSampler([1, 1], 1, labels=[0]), "one class for each"),
        (lambda: px.ReshuffleSampler([1, 1], 1).variance_factors, "no v"),
        (lambda: px.UniformSampler(5, 2).draw(0).mean(torch.tensor(1.0)), 'reduction="none"'),
        (lambda: px.UniformSampler(5, 2).draw(0).mean(torch.ones(3)), "3 losses for 2"),
    ],
)
def test_bad_input_names_the_fix(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_subclass_that_repeats_an_index_is_refused():
    class Repeats(px.Sampler):
        def sample(self, rng):
            return [0, 0]

    with pytest.raises(ValueError, match="distinct"):
        Repeats([0.5, 0.5]).draw(0)
