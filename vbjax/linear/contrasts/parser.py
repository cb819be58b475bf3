"""Contrasts written as text, such as "(house + chair) / 2 - face". Nothing is evaluated."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vbjax.errors import InputError, unknown_name

# The possessive quantifiers keep a long row of digits or spaces from being searched twice.
_NUMBER = re.compile(r"([0-9]++\.?+[0-9]*+|\.[0-9]++)(e[+-]?[0-9]++)?+(?![\w.])", re.I)
_SPACES = re.compile(r"\s*+")
_END_OF_NAME = re.compile(r"\s*+($|[-+*/);])")
_QUOTED = re.compile(r"""(["'`])(.*?)\1""")
_WORD = re.compile(r"[^-+*/();]*")
_DEEPEST = 50
_LONGEST_SHOWN = 200

Weights = dict[int, float]
"""The weight of each column that has one, by its place."""


def parse_contrast(text: str, names: Sequence[str]) -> np.ndarray:
    """A row of weights for each part between semicolons. A name may be put in quotes.

    >>> parse_contrast("2 * (a - b c) / 4; a-1", ["a", "b c", "a-1"])
    array([[ 0.5, -0.5,  0. ],
           [ 0. ,  0. ,  1. ]])
    """
    rows = _Parser(text, ColumnNames(names)).rows()
    matrix = np.zeros((len(rows), len(names)))
    for row, weights in zip(matrix, rows, strict=True):
        row[list(weights)] += list(weights.values())
    if not np.isfinite(matrix).all():
        raise InputError(f"The contrast {shortened(text)!r} overflows. Use smaller numbers.")
    return matrix


def shortened(text: str) -> str:
    """As much of a text as a message can show."""
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."


class ColumnNames:
    """Finds a design's columns by name, in a time that does not grow with their number."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._by_text: dict[str, list[int]] = defaultdict(list)
        self._by_number: dict[float, list[int]] = defaultdict(list)
        self._letters: dict[str, Any] = {}  # a tree of letters, in which "" ends a name
        for place, name in enumerate(map(_plain, names)):
            self._by_text[name].append(place)
            if _NUMBER.fullmatch(name):
                self._by_number[float(name)].append(place)
            branch = self._letters
            for letter in name:
                branch = branch.setdefault(letter, {})
            branch[""] = {}

    def has(self, name: str) -> bool:
        """Whether a column has this very name."""
        return name in self._by_text

    def places(self, name: str) -> list[int]:
        """The columns of this name. Failing those, "1" also finds "01", and "01" finds "1"."""
        name = _plain(name)
        if self.has(name):
            return self._by_text[name]
        return self._by_number.get(float(name), []) if _NUMBER.fullmatch(name) else []

    def place(self, name: str) -> int:
        """The one column of this name."""
        places = self.places(name)
        if not places:
            raise unknown_name("column", shortened(name), self.names)
        if len(places) > 1:
            raise InputError(f"The design has several columns named {name!r}. Rename them.")
        return places[0]

    def longest_at(self, text: str, start: int) -> str:
        """The longest name that stands in `text` at `start`, or nothing."""
        branch = self._letters
        end = start
        for position in range(start, len(text)):
            if text[position] not in branch:
                break
            branch = branch[text[position]]
            if "" in branch and _END_OF_NAME.match(text, position + 1):
                end = position + 1
        return text[start:end]


class _Factor(NamedTuple):
    """A part of a product: `scale` times a sum of columns, a written number, or one."""

    scale: float
    weights: Weights | None = None
    number: str | None = None
    divides: bool = False


class _Parser:
    """Reads a contrast once, from left to right."""

    def __init__(self, text: str, columns: ColumnNames) -> None:
        self.typed = text
        self.text = _plain(text).strip().rstrip(";")
        self.columns = columns
        self.position = 0

    def rows(self) -> list[Weights]:
        rows = []
        while True:
            row = self._sum(0)
            if not isinstance(row, dict):
                raise self._fault()
            rows.append(row)
            if not self._take(";"):
                break
        if self.position < len(self.text):
            raise self._fault()
        return rows

    def _sum(self, depth: int) -> Weights | float:
        total = self._product(depth)
        while sign := self._take("+-"):
            direction = 1 if sign == "+" else -1
            term = self._product(depth)
            if isinstance(total, dict) and isinstance(term, dict):
                for place, weight in term.items():
                    total[place] = total.get(place, 0.0) + direction * weight
            elif isinstance(total, dict) or isinstance(term, dict):
                raise self._fault()
            else:
                total += direction * term
        return total

    def _product(self, depth: int) -> Weights | float:
        factors = [self._factor(depth)]
        while sign := self._take("*/"):
            factors.append(self._factor(depth)._replace(divides=sign == "/"))
        if all(factor.weights is None for factor in factors):
            self._find_numbered_column(factors)
        scale = 1.0
        weights = None
        for factor in factors:
            value = factor.scale * float(factor.number or 1)
            if factor.weights is not None:
                if weights is not None or factor.divides:
                    raise self._fault()
                weights = factor.weights
            if factor.divides and value == 0:
                raise self._fault()
            scale = scale / value if factor.divides else scale * value
        return scale if weights is None else {k: scale * w for k, w in weights.items()}

    def _find_numbered_column(self, factors: list[_Factor]) -> None:
        """In a product of numbers, one may name a condition: one such as 01, or else the last."""
        candidates = [
            (bool(re.match("0[0-9]", number)), self.columns.has(number), i, number)
            for i, (_, _, number, divides) in enumerate(factors)
            if number and not divides and self.columns.places(number)
        ]
        if candidates:
            *_, i, number = max(candidates)
            factors[i] = _Factor(factors[i].scale, {self.columns.place(number): 1.0})

    def _factor(self, depth: int) -> _Factor:
        if depth > _DEEPEST:
            raise self._fault(f"It is nested more than {_DEEPEST} deep. ")
        self._skip(_SPACES)
        if quoted := self._skip(_QUOTED):
            return _Factor(1.0, {self.columns.place(quoted[1:-1]): 1.0})
        name = self.columns.longest_at(self.text, self.position)
        if name and not _NUMBER.fullmatch(name):
            self.position += len(name)
            return _Factor(1.0, {self.columns.place(name): 1.0})
        if number := self._skip(_NUMBER):
            return _Factor(1.0, number=number)
        if sign := self._take("+-"):
            factor = self._factor(depth + 1)
            return factor if sign == "+" else factor._replace(scale=-factor.scale)
        if self._take("("):
            inner = self._sum(depth + 1)
            if self._take(")"):
                return _Factor(1.0, inner) if isinstance(inner, dict) else _Factor(inner)
        elif (word := self._skip(_WORD).strip()) and not self.columns.has(word):
            raise unknown_name("column", shortened(word), self.columns.names)
        raise self._fault()

    def _skip(self, pattern: re.Pattern[str]) -> str:
        """Pass over what `pattern` matches here, and return it."""
        found = pattern.match(self.text, self.position)
        if found is None:
            return ""
        self.position = found.end()
        return found[0]

    def _take(self, signs: str) -> str:
        """Pass over the next character if it is one of `signs`, and return it."""
        self._skip(_SPACES)
        sign = self.text[self.position : self.position + 1]
        if not sign or sign not in signs:
            return ""
        self.position += 1
        return sign

    def _fault(self, cause: str = "") -> InputError:
        return InputError(
            f"Cannot read the contrast {shortened(self.typed)!r}. {cause}Write a weighted sum of "
            "names, such as '(a + b) / 2 - c', with ';' between the rows of an F contrast."
        )


def _plain(text: str) -> str:
    """`text` with plain minus signs, and with one way to encode each accent."""
    return unicodedata.normalize("NFC", text).replace("\u2212", "-")
