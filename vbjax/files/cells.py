"""Tell what the text of a cell means: a number, a label, a missing value or a mistake.

A "mark" is a point or a comma within a number. Either may stand before the decimals or between
thousands, depending on the country. A "value" is a number, or a way to say that one is missing.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

MISSING = {"", "n/a", "na", "nan", "#n/a", "null"}
"""How a missing number is written, in lower case."""

NO_LABEL = {"", "n/a", "#n/a"}
"""How a missing label is written. `NA` and `null` are names that people give to conditions."""

_MARKS = {".", ","}
_OTHER_MARK = {".": ",", ",": "."}
_UNICODE_MINUS = "\u2212"
_NUMBER = re.compile(
    r"[+-]?((\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII
)
_GROUPED_NUMBER = re.compile(
    r"[+-]?[1-9]\d{0,2}"
    # Groups of three digits follow, all after the same mark, apostrophe or kind of space.
    r"(?P<separator>[,.'’ \xa0\u2009\u202f])\d{3}((?P=separator)\d{3})*"
    # Decimals need a mark that differs from the separator.
    r"((?!(?P=separator))[.,]\d+)?",
    re.ASCII,
)
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
# Examples are #DIV/0!, #NAME?, ##### and Err:502.
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}|Err:\d+")
_NO_VALUE_WORDS = {"missing", "n.a.", "n.d.", "tbd"}
_LETTERS_TO_DIGITS = str.maketrans("OolI", "0011")


def normalise_number(text: str) -> str:
    """Return `text` with an ASCII minus, and without separators that can only be of thousands."""
    text = text.replace(_UNICODE_MINUS, "-")
    grouped = _GROUPED_NUMBER.fullmatch(text)
    if grouped and not has_ambiguous_mark(text):
        return text.replace(grouped["separator"], "")
    return text


def has_ambiguous_mark(text: str) -> bool:
    """Tell whether the one mark in a number, as in 1,450, may be for decimals or for thousands."""
    return bool(_AMBIGUOUS_NUMBER.fullmatch(text))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the marks that some number among `texts` proves to be for decimals."""
    marks: set[str] = set()
    for typed in texts:
        text = typed.replace(_UNICODE_MINUS, "-")
        if has_ambiguous_mark(text):
            continue
        if _NUMBER.fullmatch(text):
            marks |= _MARKS.intersection(text)
        elif grouped := _GROUPED_NUMBER.fullmatch(text):
            marks |= _MARKS.intersection(normalise_number(text))
            # Whoever writes 1.450.000 has a comma for decimals, though this number has none.
            if grouped["separator"] in _MARKS:
                marks.add(_OTHER_MARK[grouped["separator"]])
    return marks


def is_number(text: str) -> bool:
    """Tell whether a cell holds a number."""
    # Most numbers match as they were typed, which saves normalising them.
    return bool(_NUMBER.fullmatch(text) or _NUMBER.fullmatch(normalise_number(text)))


def as_float(text: str) -> float:
    """Return the number in a cell. With no column to judge by, a lone mark is for decimals."""
    return float(normalise_number(text).replace(",", "."))


def is_value(text: str) -> bool:
    """Tell whether a cell holds a number, or says that its number is missing."""
    return text.lower() in MISSING or is_number(text)


def is_invalid_value(text: str) -> bool:
    """Tell whether a cell that is no value was meant as one, like `#DIV/0!`, `5OO` or `<0.1`."""
    if _SPREADSHEET_ERROR.fullmatch(text) or text.lower() in _NO_VALUE_WORDS:
        return True
    if text[:1].isdigit() and is_number(text.translate(_LETTERS_TO_DIGITS)):
        return True
    is_formula = text.startswith("=")
    return is_formula or not any(character.isalpha() for character in text)


def counts_from(cells: list[str], start: int) -> bool:
    """Tell whether the cells are `start`, `start + 1` and so on."""
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def canonical_label(text: str) -> str:
    """Return a label as typed, but a decimal in its shortest form: programs write 1 as 1.0."""
    if is_number(text) and _MARKS.intersection(normalise_number(text)):
        return f"{as_float(text):.15g}"
    # An accent can be encoded in two ways.
    return unicodedata.normalize("NFC", text)


def loose_name(name: str) -> str:
    """Return a column's name without its case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_-]+", "", name.casefold())


def similar_labels(labels: Iterable[str]) -> list[str]:
    """Return the labels that differ from another only in case, spaces or leading zeros, sorted."""
    loose_labels = {label: _loose_label(label) for label in sorted(set(labels))}
    counts = Counter(loose_labels.values())
    return [label for label, loose in loose_labels.items() if counts[loose] > 1]


def _loose_label(label: str) -> str:
    """Return a label without its case, spaces, underscores, outer points and leading zeros."""
    folded = unicodedata.normalize("NFKC", label).casefold()
    # U+200B is the space of zero width, which \s does not match.
    unspaced = re.sub(r"[\s_\u200b]+", "", folded)
    return unspaced.strip(".").lstrip("0")
