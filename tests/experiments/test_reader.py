import bz2
import gzip
import io
import lzma
import zipfile

import pytest
import torch

from torch_proxas.experiments import load_binary

CLEAN = "1 1:0.5 3:-2\n-1 2:1e3\n-1\n1 1:4 2:5 3:6\n"
FEATURES = [[0.5, 0, -2], [0, 1000, 0], [0, 0, 0], [4, 5, 6]]


def zipped(data, count=1):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for number in range(count):
            archive.writestr(f"part{number}", data)
    return file.getvalue()


FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "code page comment": f"# größe\n{CLEAN}".encode("cp1252"),
    "crlf and blank lines": CLEAN.replace("\n", "\r\n\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "tabs": CLEAN.replace(" ", " \t"),
    "commas": CLEAN.replace(" ", ","),
    "semicolons": CLEAN.replace(" ", "; ").replace("\n", ";;\n"),
    "typographic": CLEAN.replace(" ", "\u00a0").replace("-", "\u2212"),
    "spaced colons": CLEAN.replace(":", " : "),
    "comments and qid": CLEAN.replace("\n", " # 9:9\n").replace("1 1:", "1 qid:7 1:"),
    "labels 2 and 4": "4 1:0.5 3:-2\n2 2:1e3\n2.0\n+4 1:4 2:5 3:6\n",
    "from zero": "1 0:0.5 2:-2\n0 1:1e3\n0\n1 0:4 1:5 2:6\n",
    "words": "Yes 1:0.5 3:-2\nno 2:1e3\nno\nYes 1:4 2:5 3:6\n",
    "a sign in a word": "F# 1:0.5 3:-2 # 2:2\nC# 2:1e3\nC#\nF# 1:4 2:5 3:6\n",
    "quoted labels": '"1" 1:0.5 3:-2\n-1 2:1e3\n"-1"\n1 1:4 2:5 3:6\n',
    "quoted cells": "".join('"' + line.replace(" ", '","') + '"\n' for line in CLEAN.splitlines()),
    "comments like error values": "#N/A rows were removed\n#NOTE!\n####\n### 1 1:2\n" + CLEAN,
    "unsorted": CLEAN.replace("1:4 2:5 3:6", "3:6 1:4 2:5"),
}


def read(tmp_path, content, **options):
    path = tmp_path / "data"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_binary(path, **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(tmp_path, form):
    features, labels = read(tmp_path, FORMS[form])
    assert features.dtype == torch.float64
    assert (features.tolist(), labels.tolist()) == (FEATURES, [1, -1, -1, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "\n1 2:abc\n", "line 6: .*'abc'"),
        (CLEAN + "1 2:nan\n", "line 5: .*not finite"),
        (CLEAN + "1 2:1e999\n", "line 5: .*not finite"),
        (CLEAN + "1 2:0,5\n", "line 5: .*decimal point"),
        (CLEAN + "1 2:1 2:3\n", "line 5: .*twice"),
        (CLEAN + "1 -2:1\n", "line 5: cannot read"),
        (CLEAN + "2:1\n", "line 5: the label is missing"),
        (CLEAN + "1 2:", "line 5: .*truncated"),
        (CLEAN + "1 16777217:1\n", "line 5: .*limit of 16,777,216"),
        (CLEAN + "1 99999999999999999999999:1\n", "line 5: .*limit"),
        (CLEAN + "3 1:1\n", "multiclass"),
        ("1,2 1:1\n", "line 1: .*multilabel"),
        ("y,a,b\n1,0.5,2\n", "line 2: .*CSV"),
        ("1 0.5 2\n", "line 1: .*CSV"),
        ("1 0.5 2\n" + CLEAN, "line 1: .*CSV"),
        ("1 abc\n" + CLEAN, "line 1: .*CSV"),
        ("7\n" + CLEAN, "multiclass"),
        ("% iris\n@RELATION iris\n@data\n1,2\n", "ARFF"),
        (CLEAN + "#N/A\t1:7\n", "line 5: #N/A is a spreadsheet's"),
        ("#N/A\n" + CLEAN, "line 1: #N/A"),
        (CLEAN + "1;1:7;#DIV/0!;3:1;;\n", "line 5: #DIV/0!"),
        (CLEAN + "1 1:#WERT! 2:#WERT! # checked\n", "line 5: #WERT!"),
        (CLEAN + "1 1:1 #ERROR! 3:1\n", "line 5: #ERROR!"),
        (CLEAN + "####\t1:1\n", "line 5: ####"),
        (CLEAN + "l 1:1\n", "line 5: the label 'l' is not a number"),
        ("1 1:1\nNA 1:2\n", "line 2: the label is missing"),
        ("yes 1:1\nno 1:2\nNo 1:3\n", "line 3: .*3 labels .'No', 'no', 'yes'."),
        ("sí 1:1\nno 1:2\n".encode("cp1252"), "line 1: .*UTF-8"),
        ("1 1:1\n", "two classes"),
        ("# nothing\n", "no examples"),
        ("", "no examples"),
        ("1\n0\n", "no features"),
        (bz2.compress(CLEAN.encode())[:-9], "truncated"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        (zipped(CLEAN)[:-30], "truncated"),
        (zipped(CLEAN, 2), "2 files"),
        (b"\x93NUMPY\x01\x00v", "binary data"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("heading", ["My data", "Data set: 3", "2020 survey", "y;a;b", "4", "4 3"])
def test_a_heading_is_skipped_and_mentioned(tmp_path, heading):
    with pytest.warns(UserWarning, match=f"skipped line 2, '{heading}'"):
        assert read(tmp_path, f"\n{heading}\n{CLEAN}")[0].tolist() == FEATURES


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("first", "other"), [("2", "4"), ("no", "yes")])
def test_a_first_example_without_features_is_no_heading(tmp_path, first, other):
    features, labels = read(tmp_path, f"{first}\n{other} 1:5\n{first} 1:6\n")
    assert (features.tolist(), labels.tolist()) == ([[0], [5], [6]], [-1, 1, -1])


def test_a_test_file_is_read_like_its_training_file(tmp_path):
    features, labels = read(tmp_path, "0 1:5\n", n_features=3, zero_based=True, classes=(1, 0))
    assert (features.tolist(), labels.tolist()) == ([[0, 5, 0]], [1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zero_based": False}, "index 0"),
        ({"n_features": 2}, "index 2, beyond n_features=2"),
        ({"classes": ["no", "yes"]}, "beside the model's two"),
        ({"classes": [1, 1.0]}, "negative and the positive"),
        ({"n_features": 2.5}, "whole number"),
        ({"zero_based": "yes"}, "True, False"),
    ],
)
def test_keywords_that_do_not_fit_are_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, FORMS["from zero"], **options)


def test_line_numbers_and_widths_carry_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_proxas._core._text._CHUNK", 4)
    assert read(tmp_path, CLEAN)[0].tolist() == FEATURES
    with pytest.raises(ValueError, match="line 5"):
        read(tmp_path, CLEAN + "x\n")


def test_wide_data_stays_sparse(tmp_path):
    features, _ = read(tmp_path, CLEAN + "1 16777216:7\n")
    assert features.is_sparse and features.shape == (5, 2**24) and features.values()[-1] == 7


def test_real_files(real_data):
    features, labels = load_binary("australian_scale")
    assert features.shape == (690, 14) and labels.sum() == 307 - 383
    assert load_binary(real_data / "ijcnn1.bz2")[0].shape == (49_990, 22)
