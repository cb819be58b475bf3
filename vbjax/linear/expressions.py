"""Contrasts written as text, such as "(house + chair) / 2 - face". Nothing is evaluated."""

import re
from collections.abc import Sequence

import numpy as np

from vbjax.errors import InputError, unknown_name

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?(?![\w.])", re.I)
_QUOTED = re.compile(r"""(["'`])(.*?)\1""")
_SIGNS = "+-*/();"
_DEEPEST = 50
Token = str | float | np.ndarray


def parse_contrast(text: str, names: Sequence[str]) -> np.ndarray:
    """A row of weights for each part between semicolons. A name may be put in quotes.

    >>> parse_contrast("2 * (a - b c) / 4; a-1", ["a", "b c", "a-1"])
    array([[ 0.5, -0.5,  0. ],
           [ 0. ,  0. ,  1. ]])
    """
    tokens = _tokens(text.replace("\u2212", "-").strip().rstrip(";"), names)[::-1]
    fault = InputError(
        f"Cannot read the contrast {text!r}. Write a weighted sum of names, such as "
        "'(a + b) / 2 - c', with ';' between the rows of an F contrast."
    )

    def take(signs: str) -> str | None:
        found = tokens and isinstance(tokens[-1], str) and tokens[-1] in signs
        return str(tokens.pop()) if found else None

    def total(depth: int) -> np.ndarray:
        value = product(depth)
        while sign := take("+-"):
            other = product(depth)
            if other.ndim != value.ndim:
                raise fault
            value = value + other if sign == "+" else value - other
        return value

    def product(depth: int) -> np.ndarray:
        value = single(depth)
        while sign := take("*/"):
            other = single(depth)
            if (other.ndim and value.ndim) or (sign == "/" and (other.ndim or other == 0)):
                raise fault
            value = value * other if sign == "*" else value / other
        return value

    def single(depth: int) -> np.ndarray:
        if depth > _DEEPEST or not tokens:
            raise fault
        if sign := take("+-"):
            return single(depth + 1) * (1 if sign == "+" else -1)
        if take("("):
            value = total(depth + 1)
            if take(")"):
                return value
        elif not isinstance(tokens[-1], str):
            return np.asarray(tokens.pop())
        raise fault

    rows = [total(0)]
    while take(";"):
        rows.append(total(0))
    if tokens or any(row.ndim == 0 for row in rows):
        raise fault
    return np.array(rows) + 0.0


def column_weights(name: str, names: Sequence[str]) -> np.ndarray:
    """The contrast that picks one column."""
    if name not in names:
        raise unknown_name("column", name, names)
    if names.count(name) > 1:
        raise InputError(f"The design has several columns named {name!r}. Rename them.")
    return np.array([float(name == other) for other in names])


def _tokens(text: str, names: Sequence[str]) -> list[Token]:
    tokens: list[Token] = []
    longest_first = sorted(filter(None, names), key=len, reverse=True)
    while text := text.lstrip():
        name = next(
            (n for n in longest_first if re.match(re.escape(n) + r"\s*($|[-+*/);])", text)), None
        )
        number = _NUMBER.match(text)
        # A condition may be named by a number, which is still a factor before * and after /.
        after_slash = (
            tokens
            and isinstance(tokens[-1], str)
            and tokens[-1] in "*/"
            and (tokens[-1] == "/" or not isinstance(tokens[-2:][0], float))
        )
        is_factor = (
            number
            and name == number[0]
            and (after_slash or text[number.end() :].lstrip()[:1] == "*")
        )
        token: Token
        if quoted := _QUOTED.match(text):
            token, length = column_weights(quoted[2], names), quoted.end()
        elif name and not is_factor:
            token, length = column_weights(name, names), len(name)
        elif number:
            token, length = float(number[0]), number.end()
        elif text[0] in _SIGNS:
            token, length = text[0], 1
        else:
            raise unknown_name("column", re.split(r"[-+*/();]", text)[0].strip(), names)
        tokens.append(token)
        text = text[length:]
    return tokens
