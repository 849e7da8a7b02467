"""The scripts in examples, run as a user runs them."""

import re

import pytest

from tests.support import ROOT, python, torchrun

EXAMPLES = ROOT / "examples"
KEPT = "features kept: [0, 1, 2]"


def number_after(label, text):
    return float(re.findall(rf"{label} ([-+.e\d]+)", text)[-1])


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("prune_lenet.py", r"total .* 99\.00%"),
        ("transformer_2_4.py", r"linear1\.weight .* 50\.00%"),
        ("ternary.py", r"\[3, 3, 3\]"),
    ],
)
@pytest.mark.slow
def test_pruning(script, expected, tmp_path):
    out = python(EXAMPLES / script, "--quick", cwd=tmp_path).stdout
    assert re.search(expected, out) and number_after("accuracy", out) > 50


@pytest.mark.slow
def test_shrink_resnet(tmp_path):
    out = python(EXAMPLES / "shrink_resnet.py", "--quick", cwd=tmp_path).stdout
    before, after = (int(n.replace(",", "")) for n in re.findall(r"([\d,]+) parameters", out))
    assert after < 0.3 * before and number_after("difference", out) < 1e-3


@pytest.mark.parametrize("options", [[], pytest.param(["--distil"], marks=pytest.mark.slow)])
@pytest.mark.slow
def test_prune_with_trainer(options, tmp_path):
    out = python(EXAMPLES / "prune_with_trainer.py", "--quick", *options, cwd=tmp_path).stdout
    assert "lm_head.weight: output head" in out and re.search(
        r"up_proj.weight .* [5-8]\d\.\d+%", out
    )
    # The teacher is untrained, so its student stays at a guess among 8 tokens.
    assert (number_after("perplexity", out) > 7.5) == bool(options)


@pytest.mark.slow
def test_resume(tmp_path):
    whole = python(EXAMPLES / "resume.py", cwd=tmp_path).stdout
    assert "saved" in python(EXAMPLES / "resume.py", "--stop-at", 45, cwd=tmp_path).stdout
    assert python(EXAMPLES / "resume.py", cwd=tmp_path).stdout == whole and KEPT in whole


@pytest.mark.parametrize("script", ["with_lightning.py", "with_accelerate.py"])
@pytest.mark.slow
def test_frameworks(script, tmp_path):
    assert KEPT in python(EXAMPLES / script, cwd=tmp_path).stdout


@pytest.mark.slow
def test_torchrun(tmp_path):
    # A thread of the process group that outlives the script aborts the exit now and then.
    (tmp_path / "launch.py").write_text(
        "import glob, runpy, sys\n"
        f"sys.path.insert(0, {str(EXAMPLES)!r})\n"
        "kept = runpy.run_module('with_torchrun')\n"
        "names = [open(path).read() for path in glob.glob('/proc/self/task/*/comm')]\n"
        "assert not any('gloo' in name for name in names), names\n"
    )
    assert KEPT in torchrun(2, "launch.py", cwd=tmp_path).stdout
