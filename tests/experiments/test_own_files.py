"""`compare` on a user's files: what it trains on, what it stores, and what it warns of."""

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from torch_proxas._cli._command import run
from torch_proxas.experiments import load_binary, load_results
from torch_proxas.experiments._plots import floor

LASSO = ["--loss", "logistic", "--penalty", "l1", "--lambda", "0.02"]


def examples(n=120, seed=0):
    """Features far from zero, and a rare positive class."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    return x + 3, np.where(2 * x[:, 0] + x[:, 2] + rng.normal(size=n) > 1.5, 1, -1)


def saved(path, x, y):
    dump_svmlight_file(x, y, str(path), zero_based=False)
    return path


@pytest.fixture
def compare(tmp_path, capsys):
    def call(*arguments, status=0):
        quick = ["--budget", "5", "--seeds", "1", "--out", tmp_path]
        assert run(["compare", *map(str, [*quick, *arguments])]) == status
        out, err = capsys.readouterr()
        return out, [line for line in err.splitlines() if "torch-proxas:" in line]

    return call


def dense(model, width):
    weights = np.zeros(width)
    weights[model["indices"]] = model["values"]
    return weights


@pytest.mark.parametrize(
    "flags", [["--standardize"], ["--intercept"], ["--standardize", "--intercept"]]
)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.slow
def test_stored_models_give_the_reported_figures(compare, tmp_path, monkeypatch, flags, sparse):
    if sparse:
        for module in ("_preparation", "_datasets"):
            monkeypatch.setattr(f"torch_proxas.experiments.{module}.stays_sparse", lambda _: True)
    (x, y), (new_x, new_y) = examples(), examples(50, seed=1)
    x, new_x = (np.insert(a * [1, 100, 0.01], 1, 0, axis=1) for a in (x, new_x))
    files = saved(tmp_path / "train", x, y), "--test", saved(tmp_path / "test", new_x, new_y)
    out, _ = compare(*files, *LASSO, *flags, "--lr", 1e-5 if flags == ["--intercept"] else 0.1)
    stored, scale = load_results(tmp_path / "weights.json"), x.std(0) ** ("--standardize" in flags)
    for method in load_results(tmp_path / "curves.json")["methods"]:
        (result,), model = method["runs"], stored["weights"][method["name"]]
        weights, bias = dense(model, stored["features"]), model["intercept"]
        loss = np.logaddexp(0, -y * (x @ weights + bias)).mean()
        assert result["objective"] == pytest.approx(loss + 0.02 * abs(weights) @ scale)
        assert result["test_accuracy"] == np.mean((new_x @ weights + bias > 0) == (new_y > 0))
        assert result["nonzeros"] == len(model["indices"]) and bool(bias) == (
            "--intercept" in flags
        )
    assert "test accuracy" in out and f"{np.mean(new_y < 0):.1%}" in out.split("majority class")[1]


@pytest.mark.slow
def test_the_reference_is_the_optimum_and_not_the_winner(compare, tmp_path):
    x, y = examples()
    compare(saved(tmp_path / "train", x, y), *LASSO, "--standardize", "--intercept", "--budget", 12)
    a = (x - x.mean(0)) / x.std(0)
    saga = LogisticRegression(C=1 / (0.02 * len(y)), l1_ratio=1, solver="saga", tol=1e-10)
    saga.set_params(max_iter=5000).fit(a, y)
    optimum = log_loss(y, saga.predict_proba(a)) + 0.02 * abs(saga.coef_).sum()
    assert floor(load_results(tmp_path / "curves.json")) == pytest.approx(optimum, abs=1e-9)


def test_both_files_share_one_base_one_width_and_their_labels(compare, tmp_path):
    (tmp_path / "train").write_text("Reviews\n" + "good 0:1 1:1\nbad 1:-1 2:1\n" * 10)
    (tmp_path / "test").write_text("good 1:1\ngood 1:2 7:1\n")
    _, warnings = compare(tmp_path / "train", "--test", tmp_path / "test", *LASSO, "--lr", 1)
    stored = load_results(tmp_path / "weights.json")
    assert (stored["features"], stored["zero_based"], stored["classes"]) == (
        8,
        True,
        ["bad", "good"],
    )
    keywords = {key: stored[key] for key in ("zero_based", "classes")}
    features, labels = load_binary(tmp_path / "test", n_features=8, **keywords)
    assert (
        features.numpy() @ dense(stored["weights"]["SGD shuffled"], 8) * labels.numpy() > 0
    ).all()
    methods = load_results(tmp_path / "curves.json")["methods"]
    assert {method["runs"][0]["test_accuracy"] for method in methods} == {1}
    assert len(warnings) == 1 and "skipped line 1, 'Reviews'" in warnings[0]


@pytest.mark.parametrize("bases", [(0, 1), (1, 0)])
def test_files_that_seem_to_count_differently_get_a_warning(compare, tmp_path, bases):
    for name, base in zip(("train", "test"), bases, strict=True):
        (tmp_path / name).write_text(f"1 {base}:1\n0 {base + 1}:1\n" * 5)
    _, warnings = compare(tmp_path / "train", "--test", tmp_path / "test", *LASSO, "--lr", 1)
    assert "only one of the two files has an index 0" in warnings[0]


def test_unused_columns_cost_nothing(compare, tmp_path, monkeypatch):
    from torch_proxas.experiments import _compare

    widths, real = [], _compare.run_studies
    monkeypatch.setattr(
        _compare, "run_studies", lambda p, s: widths.append(len(p.start)) or real(p, s)
    )
    (tmp_path / "train").write_text("1 16777216:1\n0 5:1\n" * 10)
    compare(tmp_path / "train", *LASSO, "--lr", 1)
    model = load_results(tmp_path / "weights.json")["weights"]["SARAH self-tuned"]
    assert widths == [2] and model["indices"] == [4, 2**24 - 1]


@pytest.mark.parametrize(
    ("flags", "fault", "remedy"),
    [
        (["--lr", "1"], "predicting the majority class: all", "--loss logistic"),
        ([*LASSO, "--lr", "100"], "above the starting objective", "smaller --lr"),
        (
            [*LASSO, "--lr", "0.1", "--lambda", "9"],
            "all weights zero: all",
            "smaller --lambda",
        ),
    ],
)
def test_a_useless_result_gets_its_remedy(compare, tmp_path, flags, fault, remedy):
    _, warnings = compare(saved(tmp_path / "train", *examples()), *flags)
    assert [line for line in warnings if fault in line and remedy in line]


def test_the_remedies_work(compare, tmp_path):
    file = saved(tmp_path / "train", *examples())
    assert compare(file, *LASSO, "--standardize", "--intercept", "--lr", 1, "--budget", 9)[1] == []


@pytest.mark.parametrize(("scale", "word"), [(1e-160, "small"), (1e160, "large")])
def test_an_extreme_scale_is_named_and_can_be_standardised(compare, tmp_path, scale, word):
    x, y = examples()
    file = saved(tmp_path / "train", x * scale, y)
    (line,) = compare(file, status=1)[1]
    assert f"too {word}" in line and "--standardize" in line
    compare(file, *LASSO, "--standardize", "--intercept", "--lr", 1)
    model = load_results(tmp_path / "weights.json")["weights"]["SGD shuffled"]
    assert np.mean(np.sign(x * scale @ dense(model, 3) + model["intercept"]) == y) > 0.85


def test_a_test_file_with_other_labels_is_refused(compare, tmp_path):
    x, y = examples()
    files = saved(tmp_path / "train", x, y), "--test", saved(tmp_path / "test", x, (y > 0) * 1)
    (line,) = compare(*files, status=1)[1]
    assert "test: it has labels (0) beside the model's two (-1, 1)" in line
