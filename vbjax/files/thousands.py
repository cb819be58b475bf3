"""Decide whether a number such as 1,450 means 1450 or 1.45.

The number alone cannot tell. The evidence is, in this order, the other numbers of its column, the
numbers of the whole table, and the decimal mark that is usual in its kind of file.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from vbjax.files.cells import decimal_marks, has_ambiguous_mark, normalise_number


class Meaning(Enum):
    """What a mark stands for."""

    DECIMALS = auto()
    THOUSANDS = auto()
    PROBABLY_THOUSANDS = auto()
    """Only the other columns speak for thousands, so the user should be told."""
    UNCLEAR = auto()


class MarkReading(NamedTuple):
    """A point or a comma, and what it means in one column."""

    mark: str
    meaning: Meaning


def interpret_marks(
    typed: list[str],
    normalised: list[str],
    usual_mark: str | None,
    table_marks: Callable[[], set[str]],
) -> MarkReading | None:
    """Tell what the marks that are left in a column mean, or return None if there are none.

    Args:
        typed: The column's cells, each of which is a value.
        normalised: The same cells after `normalise_number`.
        usual_mark: The decimal mark that the kind of file suggests, if any.
        table_marks: Returns the decimal marks of the whole table. That takes a pass over every
            cell, so it is called only if the column leaves the question open.
    """
    used = [mark for mark in ",." if any(mark in text for text in normalised)]
    if not used:
        return None
    ambiguous = {mark for mark in used if _is_always_ambiguous(mark, normalised)}
    mark = used[0]
    if len(used) == 1 and not ambiguous:
        return MarkReading(mark, Meaning.DECIMALS)

    # A number such as 1,450.5 or 1.450.000 in the same column settles it.
    grouped_numbers = [text for text in typed if len(normalise_number(text)) < len(text)]
    proven_decimal = decimal_marks(grouped_numbers)
    not_decimal = ambiguous - proven_decimal
    if len(proven_decimal) == 1 and not_decimal:
        return MarkReading(not_decimal.pop(), Meaning.THOUSANDS)
    if len(used) == 2:
        return MarkReading(mark, Meaning.UNCLEAR)
    if mark in proven_decimal or (mark == "." and usual_mark == "."):
        return MarkReading(mark, Meaning.DECIMALS)

    shown = table_marks()
    if shown:
        return MarkReading(mark, _meaning_by_table(mark, shown))
    return MarkReading(mark, _meaning_by_kind_of_file(mark, usual_mark, normalised))


def _is_always_ambiguous(mark: str, texts: list[str]) -> bool:
    """Tell whether every number that has this mark can be read in both ways."""
    return all(has_ambiguous_mark(text) for text in texts if mark in text)


def _meaning_by_table(mark: str, shown: set[str]) -> Meaning:
    """Judge a mark by the decimal marks that are `shown` elsewhere in its table."""
    if mark == ".":
        return Meaning.DECIMALS if "." in shown else Meaning.UNCLEAR
    if shown == {","}:
        return Meaning.DECIMALS
    if shown == {"."}:
        return Meaning.PROBABLY_THOUSANDS
    return Meaning.UNCLEAR


def _meaning_by_kind_of_file(mark: str, usual_mark: str | None, texts: list[str]) -> Meaning:
    """Judge a mark in a table where no number proves which mark is for decimals."""
    # Decimals of a fixed length would not stand beside whole numbers.
    has_whole_number = any(text.lstrip("+-").isdigit() for text in texts)
    if usual_mark == "," and not has_whole_number:
        return Meaning.DECIMALS
    if mark == "." and usual_mark is None:
        return Meaning.DECIMALS
    return Meaning.UNCLEAR
