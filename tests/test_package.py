"""The shape of the package: its imports, its public names and its manual."""

import ast
import contextlib
import doctest
import graphlib
import importlib
import importlib.util
import io
import re

import pytest
import torch

import torch_proxas as px
from tests.support import ROOT, python
from torch_proxas._cli._command import run
from torch_proxas.pruning._methods import METHODS

PUBLIC = [
    importlib.import_module(f"torch_proxas{part}")
    for part in ("", ".theory", ".experiments", ".lightning", ".huggingface", ".sklearn")
]
MAY_IMPORT = {
    "_core": set(),
    "_compat": set(),
    "prox": set(),
    "sampling": {"_compat"},
    "optim": {"_compat", "prox"},
    "pruning": {"_compat", "prox", "optim"},
    "theory": {"prox", "sampling"},
    "_linear": {"sampling", "optim"},
    "experiments": {"_linear"},
    "sklearn": {"_linear", "prox", "sampling", "optim", "theory"},
}
# The folders within a part, from the bottom up. The part's own files are above them all.
FLOORS = {
    "optim": ["_engine", "_auto", "_hook", "_tools"],
    "pruning": ["_model", "_coupling", "_scores", "_calibration", "_methods", "_export"],
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def internal_imports():
    """For each module, the modules of this package that it imports."""
    graph = {}
    for path in (ROOT / "torch_proxas").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                name = "." * node.level + (node.module or node.names[0].name)
                names.add(importlib.util.resolve_name(name, ".".join(parts[:-1])))
        module = ".".join(parts).removesuffix(".__init__")
        graph[module] = {name for name in names if name.startswith("torch_proxas")}
    return graph


def test_parts_know_only_what_they_should():
    graph = internal_imports()
    graphlib.TopologicalSorter(graph).prepare()
    for module, imports in graph.items():
        part = [*module.split("."), None][1]
        others = {name.split(".")[1] for name in imports if "." in name} - {part}
        if part in MAY_IMPORT:
            assert others - {"_core"} <= MAY_IMPORT[part], module


@pytest.mark.parametrize("part", FLOORS)
def test_imports_run_downward_within_a_part(part):
    def floor(module):
        folder = [*module.split("."), None][2]
        return FLOORS[part].index(folder) if folder in FLOORS[part] else len(FLOORS[part])

    for module, imports in internal_imports().items():
        if module.startswith(prefix := f"torch_proxas.{part}."):
            assert all(floor(i) <= floor(module) for i in imports if i.startswith(prefix)), module


def test_optim_names_no_pruning_method():
    names = "|".join(method.__name__ for method in METHODS)
    for path in (ROOT / "torch_proxas" / "optim").rglob("*.py"):
        assert not re.search(rf"\b({names}|Coupled|Channels|Heads)\b", path.read_text("utf-8")), (
            path
        )


def test_the_core_needs_no_extra_and_a_missing_extra_is_named():
    script = """
import sys
sys.modules.update(dict.fromkeys("sklearn scipy matplotlib lightning torch_pruning".split()))
import pytest, torch, torch_proxas as px
from torch_proxas.__main__ import main
with pytest.raises(ImportError, match=r"torch-proxas.lightning"):
    import torch_proxas.lightning
with pytest.raises(ImportError, match=r"torch-proxas.sklearn"):
    import torch_proxas.sklearn
px.shrink(torch.nn.Linear(1, 1), torch.ones(1))
sys.argv = ["torch-proxas", "compare"]
sys.exit(main())
"""
    (line,) = python("-c", script, status=1).stderr.splitlines()
    assert 'pip install "torch-proxas[experiments]"' in line


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_every_public_name_has_an_example_and_a_reference_entry(module):
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert f"::: {module.__name__}\n" in reference
    for name in set(module.__all__) - {"theory"}:
        assert doctest.DocTestParser().get_examples(getattr(module, name).__doc__), name


def test_nothing_else_looks_public():
    parts = {*MAY_IMPORT, "lightning", "huggingface"}
    assert {name for name in vars(px) if name[0] != "_"} - parts == set(px.__all__) - parts


def code_of(page):
    """Its Python blocks, and between them any command whose files they go on to use."""
    blocks = re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    return [
        text if kind == "python" else f"command({text.split()[1:]})"
        for kind, text in blocks
        if kind == "python" or text.startswith("torch-proxas compare train.csv")
    ]


def command(arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        assert run([*arguments, "--seeds", "1", "--lr", "1"]) == 0


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(code_of(page))
    exec(compile(code, page.name, "exec"), {"__name__": "__main__", "command": command})
    # Each print is followed by a comment with its output.
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code) != []


def test_the_contributing_guides_method_runs(monkeypatch):
    exec("\n".join(code_of(ROOT / "CONTRIBUTING.md")), scope := {})
    monkeypatch.setattr("torch_proxas.pruning._methods.METHODS", (scope["Occasional"], *METHODS))
    model = torch.nn.Linear(4, 4)
    optimizer, counts = torch.optim.SGD(model.parameters(), 0.1), []
    px.sparsify(model, optimizer, px.CappedL1(1, 1), steps=10)
    for _ in range(10):
        optimizer.step()
        counts.append(int(model.weight.count_nonzero()))
    assert counts == [16] * 9 + [0]


@pytest.mark.hub
def test_the_example_that_goes_from_the_hub_to_onnx_runs(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "shipping.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```\{\.python \.hub\}\n(.*?)```", page, re.S)
    monkeypatch.chdir(tmp_path)
    words = "good", "slow", "moving", "silly"
    (tmp_path / "sentences.txt").write_text(
        "".join(f"a {a} and {b} film\n" for a in words for b in words)
    )
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)
