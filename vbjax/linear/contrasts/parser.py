"""Read contrasts that are written as text, such as "(house + chair) / 2 - face".

The text is never run as code. It is read by recursive descent, with a method for each rule:

    rows    = sum {";" sum}
    sum     = product {("+" | "-") product}
    product = factor {("*" | "/") factor}
    factor  = quoted name | name | number | ("+" | "-") factor | "(" sum ")"
"""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from vbjax.errors import InputError, unknown_name
from vbjax.linear.contrasts.column_names import NUMBER, ColumnNames, normalised, shortened

_SPACES = re.compile(r"\s*+")
_QUOTED = re.compile(r"""(["'`])(.*?)\1""")
_WORD = re.compile(r"[^-+*/();]*")
_LEADING_ZERO = re.compile("0[0-9]")
# Deeper nesting is refused, well before Python's own limit on recursion.
_DEEPEST = 50

ColumnWeights: TypeAlias = dict[int, float]
"""The weight of each column that has one, by the column's index."""


def parse_contrast(text: str, names: Sequence[str]) -> Float[np.ndarray, "rows regressors"]:
    """Return a row of weights for each part between semicolons. A name may be put in quotes.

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


class _Factor(NamedTuple):
    """A part of a product. It is `scale` times its `weights` or its `number`, if it has either.

    Attributes:
        scale: Its sign, or the value of a bracket that holds only numbers.
        weights: The sum of columns that it stands for.
        number: A number as it was written, since it may yet turn out to be a column's name.
        divides: Whether it stands after "/".
    """

    scale: float = 1.0
    weights: ColumnWeights | None = None
    number: str | None = None
    divides: bool = False


class _NumberedColumn(NamedTuple):
    """A number in a product that could be a column's name. The greatest of these tuples wins."""

    has_leading_zero: bool
    is_exact_name: bool
    place_in_product: int
    number: str


class _Parser:
    """Reads a contrast once, from left to right.

    A sum or a product gives weights if it holds a column, and otherwise a number. `depth` counts
    the brackets and signs around it.
    """

    def __init__(self, text: str, columns: ColumnNames) -> None:
        self.original = text
        self.text = normalised(text).strip().rstrip(";")
        self.columns = columns
        self.position = 0

    def rows(self) -> list[ColumnWeights]:
        """Read the whole text."""
        rows = [self._row()]
        while self._take_symbol(";"):
            rows.append(self._row())
        if self.position < len(self.text):
            raise self._error()
        return rows

    def _row(self) -> ColumnWeights:
        row = self._sum(depth=0)
        if not isinstance(row, dict):
            raise self._error()
        return row

    def _sum(self, depth: int) -> ColumnWeights | float:
        total = self._product(depth)
        while operator := self._take_symbol("+-"):
            sign = 1 if operator == "+" else -1
            term = self._product(depth)
            if isinstance(total, dict) and isinstance(term, dict):
                for column, weight in term.items():
                    total[column] = total.get(column, 0.0) + sign * weight
            elif isinstance(total, dict) or isinstance(term, dict):
                # A contrast has no constant term.
                raise self._error()
            else:
                total += sign * term
        return total

    def _product(self, depth: int) -> ColumnWeights | float:
        factors = [self._factor(depth)]
        while operator := self._take_symbol("*/"):
            factors.append(self._factor(depth)._replace(divides=operator == "/"))
        if all(factor.weights is None for factor in factors):
            self._resolve_numbered_column(factors)
        return self._multiply(factors)

    def _multiply(self, factors: list[_Factor]) -> ColumnWeights | float:
        scale = 1.0
        weights = None
        for factor in factors:
            if factor.weights is not None:
                # A contrast is linear: columns stand in one factor only, and never divide.
                if weights is not None or factor.divides:
                    raise self._error()
                weights = factor.weights
            value = factor.scale
            if factor.number is not None:
                value *= float(factor.number)
            if not factor.divides:
                scale *= value
            elif value == 0:
                raise self._error()
            else:
                scale /= value
        if weights is None:
            return scale
        return {column: scale * weight for column, weight in weights.items()}

    def _resolve_numbered_column(self, factors: list[_Factor]) -> None:
        """In a product of numbers, replace one by the column that it names, if any does.

        A number such as 01 is preferred, then one that is spelt exactly as a column, then the last.
        """
        candidates = []
        for place, factor in enumerate(factors):
            number = factor.number
            if number is None or factor.divides or not self.columns.indices(number):
                continue
            candidate = _NumberedColumn(
                has_leading_zero=bool(_LEADING_ZERO.match(number)),
                is_exact_name=self.columns.has(number),
                place_in_product=place,
                number=number,
            )
            candidates.append(candidate)
        if candidates:
            best = max(candidates)
            place = best.place_in_product
            factors[place] = self._column(best.number)._replace(scale=factors[place].scale)

    def _factor(self, depth: int) -> _Factor:
        if depth > _DEEPEST:
            raise self._error(f"It is nested more than {_DEEPEST} deep. ")
        self._take(_SPACES)
        if quoted := self._take(_QUOTED):
            return self._column(quoted[1:-1])
        # Names come before signs and brackets, since a name may begin with one.
        name = self.columns.longest_at(self.text, self.position)
        if name and not NUMBER.fullmatch(name):
            self.position += len(name)
            return self._column(name)
        if number := self._take(NUMBER):
            return _Factor(number=number)
        if sign := self._take_symbol("+-"):
            factor = self._factor(depth + 1)
            return factor if sign == "+" else factor._replace(scale=-factor.scale)
        if self._take_symbol("("):
            inner = self._sum(depth + 1)
            if not self._take_symbol(")"):
                raise self._error()
            return _Factor(weights=inner) if isinstance(inner, dict) else _Factor(scale=inner)
        # No rule fits. An unknown word gets the more helpful message.
        word = self._take(_WORD).strip()
        if word and not self.columns.has(word):
            raise unknown_name("column", shortened(word), self.columns.names)
        raise self._error()

    def _column(self, name: str) -> _Factor:
        return _Factor(weights={self.columns.index(name): 1.0})

    def _take(self, pattern: re.Pattern[str]) -> str:
        """Pass over what `pattern` matches here and return it, or else return an empty string."""
        found = pattern.match(self.text, self.position)
        if found is None:
            return ""
        self.position = found.end()
        return found.group()

    def _take_symbol(self, symbols: str) -> str:
        """Pass over spaces, and take the next character if it is one of these `symbols`."""
        self._take(_SPACES)
        symbol = self.text[self.position : self.position + 1]
        if not symbol or symbol not in symbols:
            return ""
        self.position += 1
        return symbol

    def _error(self, cause: str = "") -> InputError:
        return InputError(
            f"Cannot read the contrast {shortened(self.original)!r}. {cause}Write a weighted sum "
            "of names, such as '(a + b) / 2 - c', with ';' between the rows of an F contrast."
        )
