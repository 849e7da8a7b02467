"""CSV and TSV files, as people and spreadsheets save them."""

import gzip

import numpy as np
import pytest

from torch_proxas._cli._command import run
from torch_proxas.experiments import _csv, load_results, load_table
from torch_proxas.experiments._encoding import table_examples

ROWS = [
    ["size", "Kept", "town"],
    ["1.5", "yes", "Malmö"],
    ["", "no", "Rome, Italy"],
    ["-2000.25", "no", ""],
]
NAMES = ["size", "size is empty", "town=Malmö", "town=Rome, Italy"]
FEATURES = [[1.5, 0, 1, 0], [-999.375, 1, 0, 1], [-2000.25, 0, 0, 0]]


def text(rows=ROWS, delimiter=","):
    return "".join(
        delimiter.join(f'"{x}"' if delimiter in x else x for x in row) + "\n" for row in rows
    )


def read(tmp_path, content, label="Kept", ignored=(), kept=()):
    (path := tmp_path / "table").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    (file,), stored = table_examples([path], label, ignored, kept)
    return file, stored


FORMS = {
    "plain": text(),
    "tabs": text(delimiter="\t"),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text(delimiter="\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": text().encode("cp1252"),
    "decimal commas": "sep=;\n" + text(delimiter=";").replace(".", ",").replace("2000", "2.000"),
    "thousands": text(delimiter="\t").replace("-2000", "−$2,000"),
    "titles": "Customers, kept, by town and size, 2024\nKept,,\n\n" + text(),
    "empty rows and columns": text([[*row, ""] for row in ROWS]).replace("\n", "\n\n,,,\n"),
    "upper case": text().replace("Kept", " KEPT "),
    "decomposed letters": text().replace("ö", "o\u0308"),
    "a word for empty": text().replace("\n,no", "\nN/A,no"),
    "a row of totals": text() + "7,,\n",
    "a missing label": text() + "7,NA,\n",
    "compressed": gzip.compress(text().encode(), mtime=0),
}


@pytest.mark.filterwarnings("ignore:.*(Windows-1252|no label)")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_examples(form, tmp_path):
    file, stored = read(tmp_path, FORMS[form])
    assert file.features(zero_based=False).toarray().tolist() == FEATURES
    assert (file.signs.tolist(), file.classes, stored["feature_names"]) == (
        [1, -1, -1],
        ("no", "yes"),
        NAMES,
    )


def column(name, cells):
    return text([[name, "Kept"], *([str(x), "ny"[i % 2]] for i, x in enumerate(cells))], ";")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (column("code", [f"C{i}" for i in range(20)]), "'code' has 20 different texts.*--ignore"),
        (column("n", range(20)), "'n' seems to number the rows"),
        (column("customer_id", range(0, 140, 7)), "'customer_id' seems to number"),
        (column("CustomerID", range(0, 140, 7)), "'CustomerID' seems to number"),
        (column("age", [*range(20, 28)] * 2 + ["old"]), "the column 'age'.*'old'"),
        (column("pay", ["1.032", "583"]).replace(";", "\t"), "'pay' does not show"),
        (column("plan", ['"a', '"a', "b"]), "ends in line 3 holds a whole row"),
        (column("age", [*range(30, 50), "old"]), "line 22: the column 'age'.*'old'"),
        (column("pay", ["1.234", "2"]), "'pay' does not show whether '1.234'"),
        (column("pay", ["1.5", "2,5"]), "'pay' does not show"),
        (text().replace("Kept", "Kapt"), "called 'Kept'; did you mean 'Kapt'"),
        (text().replace("town", "size"), "two columns are called 'size'"),
        (text() + "1,yes\n", "line 5 has 2 cells"),
        (text() + "1,maybe,\n", "'Kept' must hold two labels, but has 3"),
        (text(ROWS[:1]), "no rows"),
        ("", "no single column"),
    ],
    ids=range(16),
)
def test_what_is_ambiguous_is_named(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_columns_can_be_kept_or_ignored_and_size_has_a_limit(tmp_path, monkeypatch):
    assert read(tmp_path, column("day", range(20)), kept=["DAY"])[1]["feature_names"] == ["day"]
    assert read(tmp_path, text(), ignored=["Town"])[1]["feature_names"] == NAMES[:2]
    monkeypatch.setattr(_csv, "MOST_CELLS", 8)
    with pytest.raises(ValueError, match="over 8 cells"):
        read(tmp_path, text())


def test_the_command_saves_what_it_takes_to_predict(tmp_path, capsys):
    rng = np.random.default_rng(0)
    size, town = rng.normal(size=120).round(2), rng.choice(["$a$", "=b", "c"], 120)
    labels = np.where(size + 2 * (town == "=b") > 0.5, "up", "down")
    rows = [list(map(str, row)) for row in zip(size, labels, town, strict=True)]
    (train := tmp_path / "train.csv").write_text(text([["size", "way", "town"], *rows[:80]]))
    (test := tmp_path / "test.tsv").write_text(
        text([row[::-1] for row in [["Size", "Way", "Town"], *rows[80:]]], "\t")
    )
    flags = "--label way --loss logistic --penalty l1 --standardize --intercept --seeds 1 --lr 1"
    assert (
        run(["compare", str(train), "--test", str(test), *flags.split(), "--out", str(tmp_path)])
        == 0
    )
    saved = load_results(tmp_path / "weights.json")
    assert saved["feature_names"] == ["size", "town=$a$", "town==b", "town=c"]
    (new := tmp_path / "new.csv").write_text(
        text([["town", "size"], *(row[::-2] for row in rows[80:])])
    )
    best = saved["weights"]["SARAH self-tuned"]
    logits = load_table(new, saved)[:, best["indices"]] @ best["values"] + best["intercept"]
    accuracy = np.mean(np.array(saved["classes"])[(logits > 0) * 1] == labels[80:])
    assert accuracy > 0.9 and f"{100 * accuracy:.1f}" in capsys.readouterr().out


def test_a_later_file_may_spell_things_differently_but_not_ambiguously(tmp_path):
    (train := tmp_path / "train").write_text("code,pay,y\n1,0.5,True\nother,2.5,False\n")
    (new := tmp_path / "new").write_text("code,pay,y\n1.0,1,TRUE\nOTHER,2,FALSE\n")
    (_, file), stored = table_examples([train, new], "y", (), ())
    assert file.signs.tolist() == [1, -1]
    assert load_table(new, stored).toarray().tolist() == [[1, 0, 1], [0, 1, 2]]
    new.write_text("code;pay\n1;1,500\n")
    with pytest.raises(ValueError, match="'pay' does not show"):
        load_table(new, stored)
    new.write_text("code;pay\nA;1\n")
    with pytest.warns(UserWarning, match="'code' were not seen"):
        load_table(new, stored)


@pytest.mark.parametrize("spelling", ["Pro", "pro.", "\uff50\uff52\uff4f"])
def test_two_spellings_of_a_value_are_named(spelling, tmp_path):
    (path := tmp_path / "plans").write_text(f"plan,y\npro,0\n{spelling},1\n", encoding="utf-8")
    with pytest.warns(UserWarning, match="'plan' has both"):
        _, stored = table_examples([path], "y", (), ())
    assert len(stored["feature_names"]) == 2
