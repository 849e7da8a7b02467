"""What SparseClassifier finds, against other solvers, autograd and enumeration."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import torch_proxas as px
from tests.sklearn.problems import examples
from torch_proxas.sklearn import SparseClassifier, _counted, _penalised

pytestmark = pytest.mark.filterwarnings("error")
CONCAVE = [px.MCP(0.02, 10), px.SCAD(0.02), px.LHalf(0.01), px.L0(0.005), px.LogSum(0.01, 0.5)]


@pytest.fixture(params=["small", "large", "SARAH alone"])
def any_way(request, monkeypatch):
    """Each way of polishing a support, and none."""
    if request.param == "large":
        monkeypatch.setattr(_penalised, "LARGEST_SUPPORT", -1)
    elif request.param == "SARAH alone":
        monkeypatch.setattr(_penalised, "_polished", lambda problem, penalty, weights, *_: weights)


def objective(model, x, y, penalty):
    return log_loss(y, model.predict_proba(x)) + float(penalty.value(torch.tensor(model.coef_)))


@pytest.mark.parametrize(("classes", "intercept"), [(2, True), (2, False), (3, True)])
def test_l1_reaches_scikit_learns_optimum(any_way, classes, intercept):
    x, y = examples(classes=classes)
    options = {"fit_intercept": intercept, "class_weight": {0: 1, 1: 2}, "random_state": 0}
    ours = SparseClassifier(px.L1(0.02), standardize=False, **options).fit(x, y)
    strength = 1 / (0.02 * (len(y) + (y == 1).sum()))
    saga = LogisticRegression(C=strength, l1_ratio=1, solver="saga", tol=1e-9, **options)
    saga.set_params(max_iter=5000).fit(x, y)
    np.testing.assert_allclose(ours.coef_, saga.coef_, atol=2e-3)
    assert np.array_equal(ours.coef_ == 0, saga.coef_ == 0)


@pytest.mark.parametrize("penalty", [*CONCAVE, px.Group(px.L1(0.03), dim=1)], ids=repr)
@pytest.mark.parametrize("largest", [0, 300])
def test_it_stops_where_autograd_finds_it_stationary(penalty, largest, monkeypatch):
    monkeypatch.setattr(_penalised, "LARGEST_SUPPORT", largest)
    x, y = examples(classes=3)
    model = SparseClassifier(penalty, standardize=False, random_state=0).fit(x, y)
    weight, bias = (torch.tensor(p, requires_grad=True) for p in (model.coef_, model.intercept_))
    F.cross_entropy(F.linear(torch.tensor(x), weight, bias), torch.tensor(y)).backward()
    assert px.theory.stationarity(weight, weight.grad, penalty) < 2e-5 > bias.grad.norm()
    assert 0 < np.count_nonzero(model.coef_) < model.coef_.size


def best_on(columns, x, y, price):
    def value(w):
        return np.logaddexp(0, (1 - 2 * y) * (x[:, columns] @ w[1:] + w[0])).mean()

    free = minimize(value, np.zeros(len(columns) + 1)).x
    return minimize(lambda w: value(w) + price(w[1:]), free).fun


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("k", [1, 2, 4])
def test_nonzeros_finds_the_best_subset(k, seed):
    x, y = examples(width=6, seed=seed)
    # A decoy that is the best single feature, and useless beside its parts.
    x[:, 5] = x[:, 0] - x[:, 1] + x[:, 5]
    model = SparseClassifier(nonzeros=k, random_state=seed).fit(x, y)
    best = min(best_on(list(c), x, y, lambda _: 0) for c in itertools.combinations(range(6), k))
    assert np.count_nonzero(model.coef_) == k
    assert log_loss(y, model.predict_proba(x)) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("penalty", [px.L0(0.005), px.LHalf(0.02), px.MCP(0.03, 10)], ids=repr)
def test_a_concave_penalty_is_no_worse_than_any_subset(penalty):
    x, y = examples(width=5)
    x[:, 4] = x[:, 0] - x[:, 1] + x[:, 4]
    model = SparseClassifier(penalty, standardize=False, random_state=0).fit(x, y)
    subsets = [list(c) for k in range(1, 6) for c in itertools.combinations(range(5), k)]
    best = min(best_on(c, x, y, lambda w: float(penalty.value(torch.tensor(w)))) for c in subsets)
    assert objective(model, x, y, penalty) <= best + 1e-6


@pytest.mark.parametrize("options", [{}, {"nonzeros": 3}], ids=str)
def test_coefficients_are_for_the_features_as_given(options):
    x, y = examples()
    scales = 10.0 ** np.arange(-8, 8, 2)
    raw = np.column_stack([(x + 50) * scales, np.full(len(x), 7), np.zeros(len(x))])
    plain, scaled = (SparseClassifier(random_state=0, **options).fit(a, y) for a in (x, raw))
    np.testing.assert_allclose(scaled.coef_[0], [*(plain.coef_[0] / scales), 0, 0], rtol=1e-3)
    np.testing.assert_allclose(scaled.predict_proba(raw), plain.predict_proba(x), atol=1e-4)


def test_nonzeros_without_exchanges_and_on_a_sample(monkeypatch):
    monkeypatch.setattr(_counted, "LARGEST_SUPPORT", 0)
    monkeypatch.setattr(_counted, "_LEAST_EXAMPLES", 140)
    monkeypatch.setattr(_counted, "_EXAMPLES_PER_WEIGHT", 1)
    x, y = examples()
    model = SparseClassifier(nonzeros=3, random_state=0).fit(x, y)
    best = best_on([0, 1, 2], x, y, lambda _: 0)
    assert log_loss(y, model.predict_proba(x)) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("options", [{"penalty": px.L1(0.1)}, {"nonzeros": 2}], ids=str)
def test_sparse_data_stays_sparse(options):
    rng, n, width = np.random.default_rng(0), 2000, 20_000
    noise = scipy.sparse.random(n, width, 5e-4, rng=rng)
    signal, y = examples(n)
    x = scipy.sparse.hstack([signal[:, :2], noise], format="csr")
    SparseClassifier(**options).fit(signal, y)
    tracemalloc.start()
    model = SparseClassifier(random_state=0, **options).fit(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.coef_.nonzero()[1].tolist() == [0, 1] and peak < 8 * n * width / 20


@pytest.mark.parametrize("inner", [px.L0(0.02), px.Sparsity(0.6)], ids=repr)
def test_a_non_convex_group_finds_the_features_that_matter(inner):
    model = SparseClassifier(px.Group(inner, dim=1), random_state=0).fit(*examples(classes=3))
    assert np.flatnonzero(model.coef_.any(axis=0)).tolist() == [0, 1, 2]


def test_a_share_of_zeros_is_a_number_of_non_zeros():
    forms = {"penalty": px.Sparsity(0.75)}, {"nonzeros": 2}
    share, count = (SparseClassifier(random_state=0, **form).fit(*examples()) for form in forms)
    assert np.array_equal(share.coef_, count.coef_)
