"""One line of LIBSVM text, as people save it."""

import math
import re

from ._labels import Label

MAX_INDEX = 2**24
FORM = "each line must read: label index:value index:value ..."

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.A | re.I)
_SEPARATOR = re.compile(r"[,;][,;\s]*(?=(\d+|qid):|$)")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\ufeff": " ", "\x1a": " ", '"': None})
# What spreadsheets write for a failed formula, in several languages. A comment has other words.
_FAILED = (
    r"#[¡¿]?(N/[ABD]|NV|Н/Д|(DIV/0|ERROR|VALUE|REF|NUM|NULL|SPILL|CALC|WERT|BEZUG|ZAHL|VALEUR|VALORE?"
    r"|RIF|NOMBRE|NAME|NOME?)[!?]|##+(?=[\s,;]+\d+:))"
)
_FAILED_CELL = re.compile(rf"(?P<cell>{_FAILED})([\s,;]+(\w+:[^\s,;]*|{_FAILED}))*[\s,;]*(#.*)?")
# Within a label that is a word, as in C#, the sign starts no comment.
_PARTS = re.compile(r"((?:\s*[^\W\d][^\s,;:]*)?[^#]*)(.*)", re.S)
_MISSING = {"", "?", "-", ".", "na", "n/a", "<na>", "null"}


def tokens_of(line: str) -> list[str]:
    data, comment = _PARTS.match(line.translate(_LOOKALIKES)).groups()  # type: ignore[union-attr]
    if failed := comment and _FAILED_CELL.fullmatch(comment.strip()):
        raise ValueError(
            f"{failed['cell']} is a spreadsheet's error value; replace it, or remove the line"
        )
    if "\0" in data:
        raise ValueError("this is binary data, not LIBSVM text; unpack or export it first")
    return _SEPARATOR.sub(" ", re.sub(r"\s*:\s*", ":", data).strip()).split()


def label_of(token: str) -> Label:
    text = token.strip("'")
    return float(text) if _NUMBER.fullmatch(text) else text


def example_of(tokens: list[str]) -> tuple[Label, str]:
    """The label, and the features as scikit-learn wants them; or what is wrong with the line."""
    line = " ".join(tokens)
    if ":" not in line and len(re.split(r"[,;\s]+", line)) > 1:
        raise ValueError(
            "this looks like CSV or a table, with no index:value pairs; "
            "name its column of labels with compare's --label"
        )
    label, features = _checked_label(tokens[0]), {}
    for pair in tokens[1:]:
        index, colon, value = pair.partition(":")
        if index == "qid":
            continue
        if not (colon and re.fullmatch(r"\+?[0-9]+", index)):
            raise ValueError(f"cannot read {pair[:40]!r}; {FORM}")
        if len(index) > 20 or int(index) > MAX_INDEX:
            raise ValueError(
                f"feature index {index[:24]} is past the limit of {MAX_INDEX:,}; "
                "renumber or hash the features"
            )
        if int(index) in features:
            raise ValueError(f"feature {index} appears twice; keep one value")
        _check_number(f"value of feature {index}", value)
        features[int(index)] = value
    return label, " ".join(f"{index}:{features[index]}" for index in sorted(features))


def _checked_label(token: str) -> Label:
    label = label_of(token)
    if not isinstance(label, str):
        _check_number("label", str(label))
    elif ":" in label or label.casefold() in _MISSING:
        raise ValueError(f"the label is missing; {FORM}")
    elif "," in label:
        raise ValueError(
            f"the label {label[:40]!r} is a multilabel list or has a decimal comma; "
            "give each example one of two labels"
        )
    elif "\ufffd" in label:
        raise ValueError(f"the label {label[:40]!r} is in an old code page; save the file as UTF-8")
    return label


def _check_number(role: str, text: str) -> None:
    if not _NUMBER.fullmatch(text):
        fix = "use a decimal point and no commas" if "," in text else FORM
        raise ValueError(f"the {role}, {text[:40]!r}, is not a number; {fix}")
    if not math.isfinite(float(text)):
        raise ValueError(f"the {role}, {text[:40]!r}, is not finite; replace or remove it")
