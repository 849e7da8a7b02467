import itertools
import re

import numpy as np
import pytest
from matplotlib.image import imread

from tests.support import ROOT, python
from torch_proxas._cli._command import run
from torch_proxas.experiments import _reproduce, load_binary, load_results

FAST = ["--budget", "3", "--seeds", "1"]


@pytest.mark.slow
def test_the_readmes_command_ends_sparse_and_accurate(tmp_path):
    arguments = re.search(r"torch-proxas (compare .*?) --out", (ROOT / "README.md").read_text())[1]
    result = python("-m", "torch_proxas", *arguments.split(), "--out", tmp_path, "--seeds", 1)
    methods = load_results(tmp_path / "curves.json")["methods"]
    assert len(methods) == 9 and all(f"| {method['name']}" in result.stdout for method in methods)
    runs = [method["runs"][0] for method in methods]
    assert all(run["accuracy"] > 0.9 and run["nonzeros"] <= 10 for run in runs)
    assert "warning" not in result.stderr and imread(tmp_path / "curves.png").std() > 0


def test_the_defaults_are_the_papers_task(tmp_path):
    assert run(["compare", "--out", str(tmp_path), *FAST]) == 0
    task = load_results(tmp_path / "curves.json")
    settings = [task[key] for key in ("loss", "penalty", "lambda", "standardize", "intercept")]
    assert settings == ["paper", "l0", 1e-3, False, False]
    assert all(method["runs"][0]["accuracy"] > 0.9 for method in task["methods"][:8])


def test_saved_weights_give_the_reported_objective(tmp_path, lookalike):
    # A name that matplotlib would take for broken mathematics.
    data = tmp_path / r"$\bad{$.svm"
    data.write_bytes(lookalike)
    options = ["--loss", "logistic", "--penalty", "l1", "--lambda", "0.05", "--lr", "0.2"]
    assert run(["compare", str(data), "--out", str(tmp_path), *FAST, *options]) == 0
    a, y = (part.numpy() for part in load_binary(data))
    weights = load_results(tmp_path / "weights.json")["weights"]
    for method in load_results(tmp_path / "curves.json")["methods"]:
        x = np.zeros(14)
        x[weights[method["name"]]["indices"]] = weights[method["name"]]["values"]
        objective = np.log1p(np.exp(-y * (a @ x))).mean() + 0.05 * abs(x).sum()
        assert method["runs"][0]["objective"] == pytest.approx(objective)


def test_divergence_is_reported(tmp_path, capsys):
    assert (
        run(["compare", "--out", str(tmp_path), "--lr", "1e308", "--loss", "logistic", *FAST]) == 0
    )
    assert capsys.readouterr().out.count("diverged") == 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "nowhere.svm"], "not a file"),
        (["compare", "--lambda", "-1e-3"], "at least 0"),
        (["compare", "--lr", "nan"], "at least 0"),
        (["compare", "--batch-size", "570"], "1..569"),
        (["compare", "--budget", "1"], "at least 1.1"),
        (["compare", "--penalty", "l7"], "lhalf"),
        (["compare", "--test", "test.svm"], "give DATA too"),
        (["reproduce", "iris"], "australian"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        raise SystemExit(run([*arguments, "--out", str(tmp_path / "out")]))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code and message in line and not (tmp_path / "out").exists()


def test_an_unusable_folder_is_refused(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert run(["compare", "--out", str(tmp_path / "file")]) == 1
    assert "--out" in capsys.readouterr().err


@pytest.mark.slow
def test_an_interrupted_reproduction_picks_up(tmp_path, lookalike, monkeypatch):
    (tmp_path / "australian_scale").write_bytes(lookalike)
    monkeypatch.setenv("TORCH_PROXAS_DATA", str(tmp_path))
    command = ["reproduce", "australian_scale", "--quick", "--out", str(tmp_path)]

    def interrupted(problem, studies):
        yield from (study.run(problem) for study in itertools.islice(studies, 3))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_reproduce, "run_studies", interrupted)
        run(command)
    early = [load_results(path)["method"] for path in (tmp_path / "runs").iterdir()]
    assert len(early) == 3 and run(command) == 0
    panels = load_results(tmp_path / "results.json")["panels"]
    assert [len(panel["methods"]) for panel in panels] == [8, 8, 8]
    # Equal down to their timings, so they were not run again.
    assert all(method in panels[0]["methods"] for method in early)
    report = (tmp_path / "tables.md").read_text()
    lowest = [
        min(np.median([r["objective"] for r in m["runs"]]) for m in p["methods"]) for p in panels
    ]
    assert re.findall(r"\*\*(.*?)\*\*", report) == [f"{value:.4f}" for value in lowest]
    assert "reconstructions" in report


@pytest.mark.parametrize(
    ("text", "message"), [('{"format_version": 2}', "upgrade"), ("{", "damaged")]
)
def test_unreadable_results_are_refused(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_results(tmp_path / "file")
