"""The ridge, weights of examples, and the lasso's minimum, against scikit-learn's solvers."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

import torch_proxas as px
from tests.sklearn.problems import examples
from torch_proxas.sklearn import SparseClassifier, _lasso

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
FORMS = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])


@FORMS
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.slow
def test_the_lasso_with_a_ridge_is_the_elastic_net(form, classes):
    x, y = examples(classes=classes)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    ours = SparseClassifier(px.L1(0.01), ridge=0.03).fit(form(3 * x + 1), y)
    peer = LogisticRegression(l1_ratio=0.25, C=25 / len(y), solver="saga", tol=1e-9, max_iter=9999)
    np.testing.assert_allclose(3 * ours.coef_, peer.fit(x, y).coef_, atol=1e-5)


@pytest.mark.parametrize("standardize", [True, False])
def test_a_ridge_keeps_separating_features_finite(standardize):
    x = 2 * np.random.default_rng(0).normal(size=(40, 300))
    y = x[:, :5].sum(axis=1) > 0
    ours = SparseClassifier(nonzeros=8, ridge=0.01, standardize=standardize, random_state=0).fit(
        x, y
    )
    used = np.flatnonzero(ours.coef_)
    units = x[:, used].std(axis=0) if standardize else 1
    peer = LogisticRegression(C=100 / len(y), tol=1e-10).fit(x[:, used] / units, y)
    np.testing.assert_allclose(ours.coef_[:, used] * units, peer.coef_, atol=2e-3)


@FORMS
@pytest.mark.parametrize(
    "options", [{}, {"class_weight": "balanced", "ridge": 0.1}, {"nonzeros": 2}], ids=str
)
def test_weights_count_as_repeated_rows(form, options):
    x, y = examples()
    x[x < 0] = 0
    counts = np.random.default_rng(0).integers(3, size=len(y)) * (1 + 3 * (x[:, 0] > 0))
    model = SparseClassifier(random_state=0, **options)
    wanted = clone(model).fit(x.repeat(counts, axis=0), y.repeat(counts)).predict_proba(x)
    np.testing.assert_allclose(
        model.fit(form(x), y, counts / 7).predict_proba(x), wanted, atol=1e-4
    )


@pytest.mark.parametrize("weights", [[1, -1, 1, 1], [0] * 4, [1, 1], [1, np.nan, 1, 1]], ids=str)
def test_bad_weights_are_named(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        SparseClassifier().fit(np.eye(4), [0, 1, 0, 1], weights)


@pytest.mark.parametrize("options", [{}, {"nonzeros": 2}, {"standardize": False}], ids=str)
@pytest.mark.parametrize("offset", [2e7, -1.7e9])
def test_a_sparse_column_far_from_zero_is_as_good_as_a_dense_one(options, offset):
    x, y = examples()
    x[x < 0] = 0
    far = x + offset * (np.arange(x.shape[1]) < 4)
    near = SparseClassifier(random_state=0, **options).fit(x, y)
    model = SparseClassifier(random_state=0, **options).fit(scipy.sparse.csr_matrix(far), y)
    np.testing.assert_allclose(model.predict_proba(far), near.predict_proba(x), atol=1e-3)


@FORMS
@pytest.mark.parametrize(
    "shape", [(50, 250), (400, 30), pytest.param((60, 5000), marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("lam", [1e-2, 1e-6])
def test_the_lasso_meets_its_conditions_of_optimality_at_any_strength(form, shape, lam):
    rng = np.random.default_rng(1)
    x = rng.normal(size=shape)
    x[:, 5] = x[:, 0]
    y = x[:, :3].sum(axis=1) + rng.logistic(size=len(x)) > 0
    model = SparseClassifier(px.L1(lam), standardize=False, random_state=0).fit(form(x), y)
    w, slopes = model.coef_[0], x.T @ (model.predict_proba(x)[:, 1] - y) / len(y) / lam
    assert np.abs(slopes).max() < 1.02 and np.count_nonzero(w) <= len(y)
    np.testing.assert_allclose(slopes[w != 0], -np.sign(w[w != 0]), atol=0.02)


def test_a_penaltys_fields_are_nested_parameters():
    model = SparseClassifier(penalty := px.Group(px.MCP(0.1, 5), dim=1))
    assert model.get_params()["penalty__penalty__gamma"] == 5
    assert model.set_params(penalty__penalty__lam=0.2).penalty == px.Group(px.MCP(0.2, 5), dim=1)
    assert penalty.penalty.lam == 0.1
    assert SparseClassifier().set_params(penalty__lam=0.3).penalty == px.L1(0.3)
    assert model.set_params(penalty__lam=0.3, penalty=px.L0(1)).penalty == px.L0(0.3)
    with pytest.raises(ValueError, match="penalty__gamma"):
        model.set_params(penalty__gamma=3)


def test_a_lasso_on_wide_data_needs_few_solves(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 600))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    y = x[:, :10].sum(axis=1) + rng.logistic(size=80) > 0
    monkeypatch.setattr(_lasso, "_solved", solved := mock.Mock(wraps=_lasso._solved))
    ours = SparseClassifier(px.L1(0.02), fit_intercept=False, random_state=0).fit(x, y)
    options = {"solver": "liblinear", "fit_intercept": False, "tol": 1e-9, "max_iter": 9999}
    peer = LogisticRegression(l1_ratio=1, C=50 / len(y), random_state=0, **options).fit(x, y)
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=2e-3)
    assert solved.call_count < 100
