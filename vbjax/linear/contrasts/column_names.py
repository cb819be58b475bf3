"""Find a design's columns by the names that a contrast uses.

A name may hold spaces or operators, as "a-1" does, or may be a number.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from vbjax.errors import InputError, unknown_name

# The possessive quantifiers keep a long row of digits or spaces from being searched twice.
NUMBER = re.compile(r"([0-9]++\.?+[0-9]*+|\.[0-9]++)(e[+-]?[0-9]++)?+(?![\w.])", re.I)
_END_OF_NAME = re.compile(r"\s*+($|[-+*/);])")
_LONGEST_SHOWN = 200


@dataclass(slots=True)
class _Prefix:
    """A node in the tree of the names' beginnings. `longer` holds a node for each next letter."""

    is_name: bool = False
    longer: dict[str, "_Prefix"] = field(default_factory=dict)


class ColumnNames:
    """Finds a design's columns by name, in a time that does not grow with their number."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._by_text: dict[str, list[int]] = defaultdict(list)
        self._by_number: dict[float, list[int]] = defaultdict(list)
        self._empty_prefix = _Prefix()
        for index, name in enumerate(names):
            self._add(normalised(name), index)

    def _add(self, name: str, index: int) -> None:
        self._by_text[name].append(index)
        if NUMBER.fullmatch(name):
            self._by_number[float(name)].append(index)
        prefix = self._empty_prefix
        for letter in name:
            if letter not in prefix.longer:
                prefix.longer[letter] = _Prefix()
            prefix = prefix.longer[letter]
        prefix.is_name = True

    def has(self, name: str) -> bool:
        """Return whether a column has exactly this name."""
        return name in self._by_text

    def indices(self, name: str) -> list[int]:
        """Return the columns of this name. Failing those, "1" finds "01", and "01" finds "1"."""
        name = normalised(name)
        if self.has(name):
            return self._by_text[name]
        if NUMBER.fullmatch(name):
            return self._by_number.get(float(name), [])
        return []

    def index(self, name: str) -> int:
        """Return the one column of this name, and refuse a name with none or several."""
        indices = self.indices(name)
        if not indices:
            raise unknown_name("column", shortened(name), self.names)
        if len(indices) > 1:
            raise InputError(f"The design has several columns named {name!r}. Rename them.")
        return indices[0]

    def longest_at(self, text: str, start: int) -> str:
        """Return the longest name that stands in `text` at `start`, or an empty string.

        A name counts only if an operator, a closing bracket or the end of a row follows it.
        """
        prefix = self._empty_prefix
        end = start
        for position in range(start, len(text)):
            letter = text[position]
            if letter not in prefix.longer:
                break
            prefix = prefix.longer[letter]
            if prefix.is_name and _END_OF_NAME.match(text, position + 1):
                end = position + 1
        return text[start:end]


def normalised(text: str) -> str:
    """Return `text` with ASCII minus signs, and with one way to encode each accent."""
    return unicodedata.normalize("NFC", text).replace("\N{MINUS SIGN}", "-")


def shortened(text: str) -> str:
    """Return as much of a text as a message can show."""
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."
