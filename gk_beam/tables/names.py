"""Matches the column names that a user types with a table's, and formats names and values for messages."""

import difflib
from collections import defaultdict
from collections.abc import Iterable, Sequence

from gk_beam.errors import InputError, MissingColumnError
from gk_beam.sketches.column_names import fold_name as fold_name
from gk_beam.sketches.column_names import format_names as format_names

_MAX_CHARACTERS = 80  # characters of a value


def format_value(value: object) -> str:
    """Formats a value for a message, and cuts a long one short."""
    text = "nothing" if value is None else value.hex() if isinstance(value, bytes) else repr(value)
    return text if len(text) <= _MAX_CHARACTERS else text[:_MAX_CHARACTERS] + "..."


def find_columns(requested: Sequence[str], names: Sequence[str], file: str) -> tuple[int, ...]:
    """Returns the position of each requested column, found by exact name, folded name, or number counting from 1."""
    exact, folded = defaultdict(list), defaultdict(list)
    for position, name in enumerate(names if requested else ()):
        exact[name].append(position)
    if not all(name in exact for name in requested):
        for position, name in enumerate(names):
            folded[fold_name(name)].append(position)
    return tuple(_pick_column(name, exact[name] or folded[fold_name(name)], names, file) for name in requested)


def _pick_column(requested: str, matches: list[int], names: Sequence[str], file: str) -> int:
    """Returns the one matching position, or else the column of that number. Raises InputError if there is neither."""
    if len(matches) > 1:
        numbers = " and ".join(str(i + 1) for i in matches)
        raise InputError(f"{file} has more than one column named {requested!r}; give its number instead: {numbers}")
    if matches:
        return matches[0]
    if requested.isdecimal() and 1 <= int(requested) <= len(names):
        return int(requested) - 1
    close = difflib.get_close_matches(requested, names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    error = MissingColumnError(f"{file} has no column {requested!r}{hint}; its columns are {format_names(names)}")
    error.name = requested
    raise error


def as_names(value: str | Iterable[str] | None, option: str = "id") -> tuple[str, ...] | None:
    """Returns as a tuple the value of an option that takes one column name or several."""
    if value is None:
        return None
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f'{option} takes the names of columns, or their numbers as text such as "1", not {value!r}')
    return names
