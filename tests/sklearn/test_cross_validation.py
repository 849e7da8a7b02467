"""SparseClassifierCV, against a grid search and against scikit-learn's checks."""

import functools
import pickle

import numpy as np
import pytest
import scipy.sparse
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_proxas as px
from tests.sklearn.problems import CONVEX_ONLY, examples
from torch_proxas.sklearn import SparseClassifier, SparseClassifierCV

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.slow
@parametrize_with_checks(
    [SparseClassifierCV(cv=2), SparseClassifierCV(px.L1, cv=2, ridges=[0.1])],
    expected_failed_checks=lambda model: {} if model.penalty is px.L1 else CONVEX_ONLY,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "grid", [{"penalty": [px.L1(0.1), px.L1(0.01)]}, {"nonzeros": [2, 24]}], ids=str
)
@pytest.mark.slow
def test_it_scores_as_a_grid_search_does(grid, classes):
    x, y = examples(classes=classes)
    ours = SparseClassifierCV(**grid, ridges=[0.1, 0.001], cv=2, random_state=0).fit(x, y)
    points = [{key: [value] for key, value in own.items()} for own in ours.cv_results_["params"]]
    search = GridSearchCV(
        SparseClassifier(random_state=0), points, cv=2, scoring="neg_log_loss"
    ).fit(x, y)
    assert len(points) == 4 and ours.best_params_ == search.best_params_
    scores = (each.cv_results_["mean_test_score"] for each in (ours, search))
    np.testing.assert_allclose(*scores, atol=0.05 if "nonzeros" in grid else 1e-3)
    np.testing.assert_allclose(ours.coef_, search.best_estimator_.coef_, atol=1e-3)


@pytest.mark.parametrize(
    "penalty",
    [
        None,
        px.L1,
        functools.partial(px.MCP, gamma=30),
        px.L0,
        lambda lam: px.Group(px.L1(lam), dim=1),
    ],
)
@pytest.mark.slow
def test_a_path_goes_from_few_coefficients_past_the_best_number(penalty):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1300, 30))
    y = x[:, :3] @ [2, -2, 1.5] + rng.logistic(size=1300) > 0
    ridges = None if penalty is None else [1e-3]
    model = SparseClassifierCV(penalty, cv=3, ridges=ridges, random_state=0)
    path = model.fit(scipy.sparse.csr_matrix(x[:300]), y[:300]).path_
    assert path["nonzeros"][0] <= 3 < path["nonzeros"][-1] and model.coef_[0, :3].all()
    best = path["mean_test_score"].argmax()
    assert len(path["coef"]) == len(path["params"])
    if "relax" in model.best_params_:
        assert path["params"][best]["penalty"] == model.best_params_["penalty"]
        assert np.array_equal(path["coef"][best] != 0, model.coef_ != 0)
    else:
        assert path["params"][best] == model.best_params_
        np.testing.assert_allclose(path["coef"][best], model.coef_, atol=0.05)
    truth = 1 / (1 + np.exp(-x[300:, :3] @ [2, -2, 1.5]))
    assert log_loss(y[300:], model.predict_proba(x[300:])) < log_loss(y[300:], truth) + 0.04


def test_its_probabilities_are_useful_where_the_features_separate_the_classes():
    y = np.arange(560) % 2
    x = np.random.default_rng(0).normal(size=(560, 500))
    x[:, :8] += 1.3 * y[:, None]
    models = (kind(nonzeros=10, random_state=0) for kind in (SparseClassifierCV, SparseClassifier))
    ours, unshrunk = (pickle.loads(pickle.dumps(m.fit(x[:60], y[:60]))) for m in models)
    losses = [log_loss(y[60:], model.predict_proba(x[60:])) for model in (ours, unshrunk)]
    assert losses[0] < 0.5 and losses[0] < losses[1] / 2


@pytest.mark.parametrize(("useful", "size", "key"), [(5, 3.0, "nonzeros"), (40, 0.4, "relax")])
def test_by_default_a_few_strong_features_are_counted_and_many_weak_ones_shrunk(useful, size, key):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 60))
    y = size * x[:, :useful].sum(axis=1) + rng.logistic(size=200) > 0
    ours = SparseClassifierCV(ridges=[0.02, 0.002], random_state=0).fit(x, y)
    lasso = SparseClassifierCV(px.L1, ridges=[0]).fit(x, y)
    assert key in ours.best_params_ and ours.best_score_ > lasso.best_score_
    assert np.count_nonzero(ours.coef_) <= np.count_nonzero(lasso.coef_)
    again = SparseClassifier(**ours.best_params_, random_state=0).fit(x, y)
    np.testing.assert_allclose(again.coef_, ours.coef_, atol=1e-3)


def test_large_useless_columns_do_not_end_the_path():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 8))
    y = 2 * x[:, 0] - 2 * x[:, 1] + rng.logistic(size=150) > 0
    x[:, 5:] *= [30, 1e3, 1e5]
    model = SparseClassifierCV(cv=3, ridges=[1e-3], standardize=False, random_state=0).fit(x, y)
    assert model.coef_[0, :2].all() and model.best_score_ > -0.5


def test_the_empty_model_is_a_candidate():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(150, 8)), rng.integers(2, size=150)
    assert not SparseClassifierCV(ridges=[1e-3], random_state=0).fit(x, y).coef_.any()


def test_groups_reach_the_splitter():
    x, y = examples()
    groups = np.arange(len(y)) // 50
    make = functools.partial(SparseClassifierCV, px.L1(0.01), random_state=0)
    given = make(cv=list(GroupKFold(2).split(x, y, groups))).fit(x, y)
    assert make(cv=GroupKFold(2)).fit(x, y, groups=groups).best_score_ == given.best_score_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "l1"}, "penalty must be like"),
        ({"nonzeros": []}, "nonzeros is empty"),
        ({"ridges": [-1]}, "ridges"),
        ({"penalty": px.L1, "nonzeros": 3}, "not both"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SparseClassifierCV(**options).fit(*examples())
