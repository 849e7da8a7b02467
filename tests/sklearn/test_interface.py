"""SparseClassifier as a member of scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_proxas as px
from tests.sklearn.problems import CONVEX_ONLY, examples
from torch_proxas.sklearn import SparseClassifier

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
FORMS = {
    "csr": scipy.sparse.csr_matrix,
    "csc": scipy.sparse.csc_array,
    "coo": scipy.sparse.coo_array,
    "frame": pd.DataFrame,
    "lists": np.ndarray.tolist,
    "by column": np.asfortranarray,
    "tensor": torch.from_numpy,
}


@parametrize_with_checks([SparseClassifier()])
@pytest.mark.slow
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [SparseClassifier(nonzeros=4), SparseClassifier(px.MCP(0.02, 30))],
    expected_failed_checks=lambda _: CONVEX_ONLY,
)
def test_scikit_learns_checks_beyond_the_defaults(estimator, check):
    check(estimator)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"nonzeros": 3}], ids=str)
@pytest.mark.slow
def test_every_form_of_data_gives_one_model(form, options):
    x, y = examples()
    x[x < 0] = 0
    dense = SparseClassifier(random_state=0, **options).fit(x, y)
    other = SparseClassifier(random_state=0, **options).fit(FORMS[form](x), y)
    np.testing.assert_allclose(other.coef_, dense.coef_, atol=1e-4)
    np.testing.assert_allclose(
        other.predict_proba(FORMS[form](x)), dense.predict_proba(x), atol=1e-4
    )


def test_labels_and_column_names_are_kept():
    x, y = examples(classes=3)
    frame, names = pd.DataFrame(x, columns=list("abcdefgh")), np.array(["oak", "ash", "elm"])[y]
    model = pickle.loads(pickle.dumps(SparseClassifier().fit(frame, pd.Categorical(names))))
    assert model.classes_.tolist() == ["ash", "elm", "oak"] and model.score(frame, names) > 0.6
    assert model.feature_names_in_.tolist() == list("abcdefgh")


def test_in_a_search_over_a_pipeline():
    x, y = examples(n=600)
    grid = [
        {"sparseclassifier__nonzeros": [1, 3]},
        {"sparseclassifier__penalty": [px.L1(1), px.LHalf(1)]},
    ]
    pipeline = make_pipeline(MaxAbsScaler(), SparseClassifier(random_state=0))
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(x, y)
    assert search.best_params_ == {"sparseclassifier__nonzeros": 3}
    chosen = SelectFromModel(search.best_estimator_[-1], threshold=1e-12, prefit=True)
    assert chosen.get_support(indices=True).tolist() == [0, 1, 2]


def test_it_warns_when_it_stops_early():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        SparseClassifier(px.Group(px.L1(0.01), dim=1), max_iter=1).fit(*examples(classes=3))


def test_torchs_settings_and_seed_play_no_part():
    x, y = examples()
    expected, state = SparseClassifier(random_state=0).fit(x, y).coef_, torch.get_rng_state()
    for mode in (
        torch.no_grad(),
        torch.inference_mode(),
        torch.autocast("cpu"),
        torch.device("meta"),
    ):
        with mode:
            assert np.array_equal(SparseClassifier(random_state=0).fit(x, y).coef_, expected)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "l1"}, r"such as px.L1"),
        ({"penalty": px.L1(1), "nonzeros": 2}, "not both"),
        ({"nonzeros": 0.5}, "nonzeros must be an integer"),
        ({"max_iter": 0}, "max_iter"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SparseClassifier(**options).fit(*examples())
