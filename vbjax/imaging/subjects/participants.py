"""Find each subject's row in a table of participants."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.cells import MISSING, is_value
from vbjax.files.tables import Table
from vbjax.imaging.subjects.identifiers import Subject, identifier_key

_IDENTIFIER = re.compile(
    r"(src|bids)?(participant|subject|subj|sub)s?(id|identifier|code|label|name|key|n[or]|num(ber)?)?"
    r"|(patient|person|record|study|p|pt|s|r|e)id|ids?|identifier"
)


def match_rows(table: Table, subjects: Sequence[Subject]) -> tuple[Table, set[int], str]:
    """The subjects' rows in their order, the columns that identify them, and a note of how."""
    named = {i for i, name in enumerate(table.names) if _IDENTIFIER.fullmatch(_letters(name))}
    guessed = {i for i in range(len(table.names)) if _holds_identifiers(table, i, subjects)}
    if any(_count_found(table, i, subjects) for i in named):
        # Numbers may match by chance, and are not needed.
        guessed = {i for i in guessed if not all(map(is_value, table.text(i)))}
    identifiers = named | guessed
    if not any(_count_found(table, i, subjects) for i in identifiers):
        identifiers |= _numbering_columns(table, subjects, are_named=bool(identifiers))

    def merit(column: int) -> tuple[int, bool, bool, str]:
        name = _letters(table.names[column])
        return _count_found(table, column, subjects), name == "participantid", column in named, name

    best = max(identifiers, key=merit, default=None)
    labels = {subject.key for subject in subjects} - {None}
    if best is None or (not _count_found(table, best, subjects) and len(labels) < 2):
        _check_order(table, best, subjects)
        return table, identifiers, f"The rows of {table.source} were taken in the folders' order."

    name = table.names[best]
    for column in sorted(identifiers - {best}):
        _warn(f"{table.source}: {table.names[column]!r} is an identifier, so it is no covariate.")
    if best not in named and all(map(is_value, table.text(best))):
        _warn(
            f"{table.source}: the numbers in {name!r} were taken to identify the "
            "subjects. If they do, name it participant_id; if not, add such a column."
        )
    if _keys(table, best, subjects) != [identifier_key(text) for text in table.text(best)]:
        _warn(
            f"{table.source}: {listing(table.text(best), 3)} in {name!r} were matched to the "
            "folders by their numbers alone. Check that these are the same subjects."
        )
    rows = [table.rows[row] for row in _find_rows(table, best, subjects)]
    note = f"Subjects were matched to the rows of {table.source} by {name!r}."
    if skipped := len(table.rows) - len({line for line, _ in rows}):
        note += f" Rows of other subjects that were skipped: {skipped}."
    return replace(table, rows=rows), identifiers, note


def with_row_names(table: Table, subjects: Sequence[Subject]) -> Table:
    """The table with its index as a last column, if only that identifies the subjects."""
    names = table.row_names
    if names is None or any(_IDENTIFIER.fullmatch(_letters(name)) for name in table.names):
        return table
    rows = [(line, [*cells, name]) for (line, cells), name in zip(table.rows, names, strict=True)]
    wider = replace(table, header=[*table.names, "row names"], rows=rows, row_names=None)
    index = len(table.names)
    if _holds_identifiers(wider, index, subjects):
        return wider
    for column in range(index):
        if _holds_identifiers(table, column, subjects) or _covers(table, column, subjects):
            return table
    if _covers(wider, index, subjects) or _resembles_identifiers(wider, index, subjects):
        return wider
    return table


def is_index(table: Table, column: int) -> bool:
    """Whether a column numbers the rows, as pandas, R and people do, or is another identifier."""
    name = table.names[column]
    texts = table.text(column)
    if len(set(texts)) < len(texts) or not all(text.isdecimal() for text in texts):
        return False
    if name == "#" or re.search(r"[\W_][Ii][Dd]$|[a-z]I[Dd]$", name):
        return True
    if _letters(name) in ("index", "idx", "level0", "row", "rownames", "rownumber", "rowid"):
        return True
    is_counter = name in ("X", "...1") or _letters(name) in ("no", "nr", "number")
    return is_counter and _counts_rows(table, column)


def _holds_identifiers(table: Table, column: int, subjects: Sequence[Subject]) -> bool:
    """Whether a column's cells are the subjects' identifiers, whatever it is called."""
    texts = table.text(column)
    found = _count_found(table, column, subjects)
    if not all(map(is_value, texts)):
        # A group's label may be in the folders' paths too, but many subjects share it.
        distinct = 2 * len(set(texts)) > len(texts) + 1
        labelled = all(text.lower().startswith("sub-") for text in texts)
        return labelled or (distinct and 2 * found > len(subjects))
    padded = any(re.fullmatch(r"0\d+", text) for text in texts)
    # Row numbers start at 0 or 1, so an index without those was set to something else.
    is_set_index = table.names[column] == "row names" and not {"0", "1"} & set(texts)
    leads = table.header is None and column == 0 and len(table.names) > 1
    fits = found == len(subjects) and len(set(texts)) == len(texts)
    return fits and (padded or is_set_index or leads)


def _covers(table: Table, column: int, subjects: Sequence[Subject]) -> bool:
    """Whether a column has each subject's number once, and does more than count the rows."""
    texts = [text for text in table.text(column) if text.lower() not in MISSING]
    # A table's only column must be its covariate.
    if len(table.names) == 1 or len(set(texts)) < len(texts):
        return False
    if _count_found(table, column, subjects) < len(subjects):
        return False
    is_automatic = table.names[column] == "row names" or is_index(table, column)
    from_zero = set(texts) == {str(row) for row in range(len(texts))}
    has_spare_rows = len(texts) > len(subjects)
    return not (is_automatic and has_spare_rows and (from_zero or _counts_rows(table, column)))


def _counts_rows(table: Table, column: int) -> bool:
    texts = table.text(column)
    return any(texts == [str(first + i) for i in range(len(texts))] for first in (0, 1))


def _numbering_columns(table: Table, subjects: Sequence[Subject], are_named: bool) -> set[int]:
    """The columns of plain numbers that identify the subjects, whatever they are called."""
    covering = {i for i in range(len(table.names)) if _covers(table, i, subjects)}
    # 1, 2, 3 and so on fit many a study by chance, so any other evidence comes first.
    telling = {i for i in covering if not _counts_rows(table, i)}
    chosen = telling if telling or are_named else covering
    if len({tuple(_find_rows(table, i, subjects)) for i in chosen}) > 1:
        raise InputError(
            f"{table.source}: each of {listing(table.names[i] for i in sorted(chosen))} could hold "
            "the subjects' numbers. Name the one that does participant_id."
        )
    return chosen


def _resembles_identifiers(table: Table, column: int, subjects: Sequence[Subject]) -> bool:
    """Whether a column holds codes such as P04 or 004, or the numbers of most of the subjects."""
    texts = table.text(column)
    if len(table.names) == 1 or 4 * len(set(texts)) < 3 * len(texts) or is_index(table, column):
        return False
    if table.names[column] == "row names" and ("0" in texts or _counts_rows(table, column)):
        return False
    if 2 * _count_found(table, column, subjects) > len(subjects):
        return True
    if len(set(texts)) < len(texts) or len(texts) < 3:
        return False
    if all(map(str.isdecimal, texts)):
        return any(re.fullmatch(r"0\d+", text) for text in texts)
    return all(re.fullmatch(r"[^\W\d_]+[-_ ]?\d+", text) for text in texts)


def _keys(table: Table, column: int, subjects: Sequence[Subject]) -> list[str]:
    """Each row's key. Letters that only one side has, as in P04 for sub-04, do not count."""
    texts = table.text(column)
    keys = ["" if text.lower() in MISSING else identifier_key(text) for text in texts]
    as_typed = [identifier_key(text) for text in texts]
    known = set(as_typed)
    if any(subject.among(known) for subject in subjects):
        return as_typed
    ours = _common_prefix([key for key in keys if key])
    theirs = _common_prefix([subject.key or "" for subject in subjects])
    if ours is None or theirs is None or (ours and theirs):
        return as_typed
    return [key and theirs + key.removeprefix(ours) for key in keys]


def _common_prefix(keys: Sequence[str]) -> str | None:
    """What precedes the final number of every key, or None if they differ in that."""
    prefixes = {key.rstrip("0123456789") if key[-1:].isdecimal() else None for key in keys}
    prefix = prefixes.pop() if len(prefixes) == 1 else None
    # Without a letter, it is the whole part of a decimal or the start of a date.
    return None if prefix and not prefix[0].isalpha() else prefix


def _rows_by_key(table: Table, column: int, subjects: Sequence[Subject]) -> dict[str, list[int]]:
    rows = defaultdict(list)
    for row, key in enumerate(_keys(table, column, subjects)):
        rows[key].append(row)
    return rows


def _count_found(table: Table, column: int, subjects: Sequence[Subject]) -> int:
    rows = _rows_by_key(table, column, subjects)
    return sum(bool(subject.among(rows)) for subject in subjects)


def _find_rows(table: Table, column: int, subjects: Sequence[Subject]) -> list[int]:
    """Each subject's one row."""
    rows = _rows_by_key(table, column, subjects)
    if absent := [subject.name for subject in subjects if not subject.among(rows)]:
        raise InputError(
            f"{table.source} has no row for {listing(absent)}: its column {table.names[column]!r} "
            f"holds {listing(table.text(column), 4)}. Add the rows, or leave those subjects out."
        )
    found = []
    owners: dict[int, Subject] = {}
    for subject in subjects:
        own = sorted(row for key in subject.among(rows) for row in rows[key])
        if len(own) > 1:
            raise InputError(
                f"{table.source} has {len(own)} rows for {subject.name}, on lines "
                f"{listing(table.rows[row][0] for row in own)}. Keep one for each subject."
            )
        owner = owners.setdefault(own[0], subject)
        if owner is not subject and (owner.key is None or owner.key != subject.key):
            raise InputError(
                f"{table.source}, line {table.rows[own[0]][0]} suits both {owner.name} and "
                f"{subject.name}. Write each folder's name in the column {table.names[column]!r}."
            )
        found.append(own[0])
    return found


def _check_order(table: Table, column: int | None, subjects: Sequence[Subject]) -> None:
    """Rows can only be taken in order. Refuse if the table speaks against that, else warn."""
    remedy = "Give it a column participant_id that holds the folders' names."
    are_labelled = len({subject.key for subject in subjects} - {None}) > 1
    for i, name in enumerate(table.names):
        if are_labelled and _resembles_identifiers(table, i, subjects):
            rows = _rows_by_key(table, i, subjects)
            if absent := [subject.name for subject in subjects if not subject.among(rows)]:
                raise InputError(
                    f"{table.source}: the column {name!r} ({listing(table.text(i), 4)}) looks like "
                    f"identifiers, but has no row for {listing(absent)}. {remedy}"
                )
    if len(table.rows) != len(subjects):
        raise InputError(
            f"{table.source} has {len(table.rows)} rows for {len(subjects)} subjects, and does not "
            f"name them. {remedy}"
        )
    paths = [str(subject.results.folder) for subject in subjects]
    if column is not None:
        doubt = f"No folder is named in the column {table.names[column]!r} of {table.source}"
    else:
        doubt = f"{table.source} does not name the subjects"
    _warn(f"{doubt}, so its rows were taken in this order: {listing(paths)}. {remedy}")


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _warn(note: str) -> None:
    warnings.warn(note, FitWarning, stacklevel=3)
