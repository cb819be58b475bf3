"""What the text of one cell means: a number, a label, a missing value or a mistake."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

Row = tuple[int, list[str]]
"""A line number and its cells."""

MISSING = {"", "n/a", "na", "nan", "#n/a", "null"}
"""How a missing number is written, in lower case."""
NO_LABEL = {"", "n/a", "#n/a"}
"""How a missing label is written. `NA` and `null` are names that people give to conditions."""

_NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|inf|infinity)", re.I | re.A)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[,.'’ \xa0\u2009\u202f])\d{3}((?P=mark)\d{3})*"
    r"((?!(?P=mark))[.,]\d+)?",
    re.A,
)
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.A)
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}|Err:\d+")
_NO_VALUE_WORDS = {"missing", "n.a.", "n.d.", "tbd"}
_LETTERS_FOR_DIGITS = str.maketrans("OolI", "0011")


def plain(text: str) -> str:
    """`text` with a plain minus sign, and without marks that can only be between thousands."""
    text = text.replace("\u2212", "-")
    grouped = _GROUPED.fullmatch(text)
    if grouped and not has_two_readings(text):
        return text.replace(grouped["mark"], "")
    return text


def has_two_readings(text: str) -> bool:
    """Whether the one mark in a number, as in 1,450, may be for decimals or for thousands."""
    return bool(_TWO_READINGS.fullmatch(text))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some number among `texts` shows beyond doubt."""
    marks = set()
    for typed in texts:
        text = typed.replace("\u2212", "-")
        if has_two_readings(text):
            continue
        if _NUMBER.fullmatch(text):
            marks |= set(text) & {".", ","}
        elif grouped := _GROUPED.fullmatch(text):
            marks |= set(plain(text)) & {".", ","}
            marks |= {".": {","}, ",": {"."}}.get(grouped["mark"], set())
    return marks


def is_number(text: str) -> bool:
    """Whether a cell holds a number."""
    return bool(_NUMBER.fullmatch(text) or _NUMBER.fullmatch(plain(text)))


def as_float(text: str) -> float:
    """The number in a cell by itself, where one mark is taken to be for decimals."""
    return float(plain(text).replace(",", "."))


def is_value(text: str) -> bool:
    """Whether a cell holds a number, or says that it has none."""
    return text.lower() in MISSING or is_number(text)


def is_spoilt_value(text: str) -> bool:
    """Whether a cell that is no value was meant as one, as `#DIV/0!`, `5OO` and `<0.1` were."""
    if _SPREADSHEET_ERROR.fullmatch(text) or text.lower() in _NO_VALUE_WORDS:
        return True
    if text[:1].isdigit() and is_number(text.translate(_LETTERS_FOR_DIGITS)):
        return True
    return text.startswith("=") or not any(letter.isalpha() for letter in text)


def canonical(text: str) -> str:
    """A label as typed, but a decimal in its shortest form, since programs write 1 as 1.0."""
    if is_number(text) and set(plain(text)) & {".", ","}:
        return f"{as_float(text):.15g}"
    return unicodedata.normalize("NFC", text)


def loosely(name: str) -> str:
    """A column's name without its case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_-]+", "", name.casefold())


def near_twins(labels: Iterable[str]) -> list[str]:
    """The labels that differ from another only in case, spaces or leading zeros."""
    keys = {label: _spelling(label) for label in sorted(set(labels))}
    counts = Counter(keys.values())
    return [label for label, key in keys.items() if counts[key] > 1]


def _spelling(label: str) -> str:
    key = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"[\s_\u200b]+", "", key).strip(".").lstrip("0")
