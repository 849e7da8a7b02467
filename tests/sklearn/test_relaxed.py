"""The relaxed lasso, against SciPy's minimum of its objective written out plainly."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import minimize
from sklearn.metrics import log_loss

import torch_proxas as px
from tests.sklearn.problems import examples
from torch_proxas.sklearn import SparseClassifier, _relaxed

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def plain_minimum(x, y, signs, lam, ridge):
    def coefficients(values):
        result = np.zeros(signs.shape)
        result[signs != 0] = signs[signs != 0] * values[len(signs) :]
        return result

    def objective(values):
        logits = x @ (w := coefficients(values)).T + values[: len(signs)]
        logits = logits if len(signs) > 1 else np.column_stack([0 * logits, logits])
        losses = np.logaddexp.reduce(logits, axis=1) - logits[np.arange(len(y)), y]
        return losses.mean() + lam * np.abs(w).sum() + ridge / 2 * (w**2).sum()

    bounds = [(None, None)] * len(signs) + [(0 if lam else None, None)] * np.count_nonzero(signs)
    found = minimize(objective, np.full(len(bounds), 0.1), bounds=bounds, tol=1e-13)
    return coefficients(found.x)


@pytest.mark.parametrize(
    ("classes", "relax", "largest", "form"),
    [
        (2, 0.5, 300, np.asarray),
        (2, 1.0, 0, scipy.sparse.csr_array),
        (3, 0.5, 300, scipy.sparse.csr_array),
        (3, 0.8, 0, np.asarray),
    ],
)
def test_it_refits_what_the_lasso_alone_chose(classes, relax, largest, form, monkeypatch):
    monkeypatch.setattr(_relaxed, "LARGEST_SUPPORT", largest)
    x, y = examples(classes=classes)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    signs = np.sign(SparseClassifier(px.L1(0.02)).fit(x, y).coef_)
    ours = SparseClassifier(px.L1(0.02), ridge=0.01, relax=relax).fit(form(x), y)
    assert not signs.all() and not ours.coef_[signs == 0].any()
    wanted = plain_minimum(x, y, signs, (1 - relax) * 0.02, 0.01)
    np.testing.assert_allclose(ours.coef_, wanted, atol=1e-3)


def test_a_coefficient_that_would_change_its_sign_becomes_zero():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 3))
    # The last feature stands in for the others while they are shrunk, and then only adds noise.
    x[:, 2] = x[:, 0] + x[:, 1] + 0.5 * x[:, 2]
    y = (x @ [2, 2, -0.6] + rng.logistic(size=2000) > 0) * 1
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    lasso, ours = (SparseClassifier(px.L1(0.08), relax=r).fit(x, y) for r in (0, 0.99))
    assert (lasso.coef_ > 0).all() and ours.coef_[0, 2] == 0
    wanted = plain_minimum(x, y, np.ones((1, 3)), 0.0008, 0)
    np.testing.assert_allclose(ours.coef_, wanted, atol=1e-3)
    assert log_loss(y, ours.predict_proba(x)) < log_loss(y, lasso.predict_proba(x))


@pytest.mark.parametrize(
    "options",
    [{"relax": 2}, {"relax": 0.5, "nonzeros": 2}, {"relax": 0.5, "penalty": px.MCP(0.1)}],
    ids=str,
)
def test_refusals(options):
    with pytest.raises(ValueError, match="relax"):
        SparseClassifier(**options).fit(*examples())
