"""`torch-proxas prune`, on small models in local folders."""

import gzip
import itertools
import json
import math
import re
import tracemalloc

import pytest
import torch
import transformers

import torch_proxas
from tests.cli import saved_models
from tests.support import same
from torch_proxas._cli._command import run
from torch_proxas._cli._pretrained._reader import pieces_of

LINES = saved_models.lines()
RECORDS = [json.dumps({"id": i, "text": line}) for i, line in enumerate(LINES)]


@pytest.fixture
def prune(tmp_path, capsys, monkeypatch):
    """Runs the command in a scratch folder. Returns its status, its output and its errors."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.txt").write_text("\n".join(LINES), encoding="utf-8")
    saved_models.save_images(tmp_path / "images")

    def call(kind, *flags):
        if kind in saved_models.MODELS and not (tmp_path / kind).exists():
            saved_models.save(kind, tmp_path / kind)
        data = ["--images", "images"] if kind == "vision" else ["--text", "text.txt", "--length=8"]
        data = [] if {"--text", "--images"} & set(flags) else data
        capsys.readouterr()
        try:
            status = run(
                ["prune", kind, *data, "--target=0.5", "--examples=8", "--out=out", *flags]
            )
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def loaded(output):
    """By the code that the command prints."""
    scope = {"transformers": transformers, "torch_proxas": torch_proxas}
    exec("\n".join(map(str.strip, output.partition("load the result:")[2].splitlines())), scope)
    return scope["model"]


@pytest.mark.parametrize(
    ("kind", "measure"),
    [
        ("causal", "perplexity"),
        ("classifier", "agreement"),
        ("decoder", "agreement"),
        ("encoder", "distance"),
        ("translator", "agreement"),
        ("vision", "agreement"),
    ],
)
def test_it_writes_an_ordinary_folder(kind, measure, prune, tmp_path):
    status, output, errors = prune(kind, "--target", "2:4", "--steps", "2")
    assert status == 0, errors
    assert measure in output and "on 2 held-out examples" in output
    model, dense = loaded(output), saved_models.MODELS[kind]()
    assert type(model) is type(dense) and not hasattr(model.config, "sparsity_config")
    assert 0.5 in {float((p == 0).double().mean()) for p in model.parameters()}
    assert {x.name for x in (tmp_path / "out").iterdir()} >= {
        x.name for x in (tmp_path / kind).iterdir()
    }


def test_its_figures_are_those_of_the_held_out_windows(prune):
    _, output, _ = prune("causal", "--target", "70%", "--exclude", "*.mlp")
    tokens = [saved_models.WORDS.index(word) for word in " ".join(LINES).split()]
    windows = torch.tensor(tokens[64:80]).view(2, 8)
    models = [transformers.AutoModelForCausalLM.from_pretrained("causal"), loaded(output)]
    with torch.no_grad():
        figures = [f"{math.exp(m(windows, labels=windows).loss):.2f}" for m in models]
    assert re.search(r"perplexity +(\S+) +(\S+)", output).groups() == tuple(figures)
    assert same(*(m.model.layers[0].mlp.state_dict() for m in models))


@pytest.mark.parametrize(
    ("kind", "file"), [("causal", "model.safetensors"), ("classifier", "model.pruned")]
)
def test_a_shrunk_model_loads_as_printed(kind, file, prune, tmp_path):
    _, output, _ = prune(kind, "--target", "channels=0.5, Heads=50%")
    assert [x.name for x in (tmp_path / "out").glob("model.*")] == [file]
    before, after = re.search(r"parameters +(\S+) +(\S+)", output).groups()
    assert f"{loaded(output).num_parameters():,}" == after != before


@pytest.mark.parametrize(
    "content",
    [
        "\r\n".join(LINES).encode("utf-8-sig"),
        "\n \n".join(LINES).encode("utf-16"),
        " \r".join(LINES).replace("é", "e\u0301").encode(),
        gzip.compress("\n".join(RECORDS).encode(), mtime=0),
        ("\n" + "\r\n\r\n".join(RECORDS).replace("text", "Text")).encode("utf-16-le"),
        "\n".join([*RECORDS, '{"text": null}', '{"text": ""}']).encode(),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(content, tmp_path):
    (path := tmp_path / "data").write_bytes(content)
    assert [piece.strip() for piece in pieces_of(path)] == LINES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n \n", "holds no text"),
        (b'{"text": "a"}\n{"text": "b', "line 2 is not JSON"),
        (b'{"sentence": "a"}', r"fields \['sentence'\]"),
        (b'{"text": ["a"]}', "is a list"),
        (b'[{"text": "a"}]', "one JSON document"),
        ("plain\ncafé\n".encode("cp1252"), "line 2 is not text in UTF-8"),
        (b"PAR1\x15\x04\x15\0\0", "not text"),
        (gzip.compress(b"some text" * 99, mtime=0)[:-9], "truncated"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(content, message, tmp_path):
    (path := tmp_path / "data").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        list(pieces_of(path))


def test_a_huge_line_is_read_only_as_far_as_needed(tmp_path):
    (path := tmp_path / "data").write_bytes(b"the cat " * 4_000_000)
    tracemalloc.start()
    words = "".join(itertools.islice(pieces_of(path), 3)).split()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(words) == {"the", "cat"} and peak < 1 << 20


def test_a_model_that_cannot_take_the_examples_gets_one_line(prune, tmp_path):
    (tmp_path / "text.txt").write_text(" ".join(LINES), encoding="utf-8")
    status, _, errors = prune("offset")
    assert status == 1 and "lower --length" in errors.splitlines()[-1]


def test_too_little_text_is_named(prune):
    status, _, errors = prune("classifier", "--examples", "100")
    assert status == 0 and "gives only 40 examples, so 32 serve" in errors


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        *[(["--target", x], "must be like") for x in ("70", "4:2", "nan", "heads=1", "rows=0.5")],
        (["--target", "heads=0.5,heads=0.2"], "must be like"),
        (["--device", "abacus"], "choose another"),
        (["--text", "missing.txt"], "is no file"),
        (["--images", "text.txt"], "is no folder"),
        (["--images", "images", "--length", "8"], "leave it out"),
        (["--out", "images"], "exists already"),
    ],
)
def test_flags_are_checked_before_any_download(flags, message, prune, monkeypatch):
    monkeypatch.setattr("torch_proxas._cli._prune.Source", pytest.fail)
    status, _, errors = prune("someone/model", *flags)
    assert status and message in errors and len(errors.splitlines()) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "causal/"], "own folder"),
        (["--images", "images"], "use --text"),
        (["--length", "64"], "at most 32 tokens"),
        (["--include", "q_proj"], r"*.q_proj"),
    ],
)
def test_a_refusal_writes_nothing(flags, message, prune, tmp_path):
    saved_models.save("causal", tmp_path / "causal")
    before = set(tmp_path.rglob("*"))
    status, _, errors = prune("causal", "--out", "new/out", *flags)
    assert status == 1 and message in errors and set(tmp_path.rglob("*")) == before


def test_an_interrupted_write_leaves_no_folder(prune, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    saved_models.save("causal", tmp_path / "causal")
    before = set(tmp_path.iterdir())
    monkeypatch.setattr(transformers.PreTrainedTokenizerBase, "save_pretrained", interrupt)
    with pytest.raises(KeyboardInterrupt):
        prune("causal")
    assert set(tmp_path.iterdir()) == before


def test_remote_code_never_runs(prune, tmp_path):
    folder = saved_models.save("causal", tmp_path / "causal")
    (folder / "own.py").write_text("open('ran', 'w')")
    config = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}
    (folder / "config.json").write_text(json.dumps(config))
    status, _, errors = prune("causal")
    assert status == 1 and "remote code" in errors and not (tmp_path / "ran").exists()


@pytest.mark.hub
def test_a_model_from_the_hub(prune):
    name = "sentence-transformers/all-MiniLM-L6-v2"
    status, output, _ = prune(name, "--target", "channels=0.25")
    assert status == 0 and loaded(output).config.intermediate_size == 1152
