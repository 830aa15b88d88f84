"""Matching the names that a user types with a table's, and showing names and values in messages."""

import difflib
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from gk_beam.errors import InputError

_LISTED = 30  # names; more would bury the message
_SHOWN = 80  # characters of a value


def fold(name: str) -> str:
    """A name without its letter case, spaces and joining marks: "Start Lat" and "start_lat" fold alike."""
    return "".join(c for c in unicodedata.normalize("NFKC", name).casefold() if not (c.isspace() or c in "_-\ufeff"))


def format_names(names: Sequence[str]) -> str:
    format_value = ", ".join(name or '""' for name in names[:_LISTED])
    return format_value if len(names) <= _LISTED else f"{format_value} and {len(names) - _LISTED:,} more"


def format_value(value: object) -> str:
    """A value as it appears in a message."""
    text = "nothing" if value is None else value.hex() if isinstance(value, bytes) else repr(value)
    return text if len(text) <= _SHOWN else text[:_SHOWN] + "..."


def find_columns(wanted: Sequence[str], names: Sequence[str], file: str) -> tuple[int, ...]:
    """The positions of columns, each by its name, its folded name, or its number counting from 1."""
    exact, folded = defaultdict(list), defaultdict(list)
    for position, name in enumerate(names if wanted else ()):
        exact[name].append(position)
    if not all(name in exact for name in wanted):
        for position, name in enumerate(names):
            folded[fold(name)].append(position)
    return tuple(_one(name, exact[name] or folded[fold(name)], names, file) for name in wanted)


def _one(wanted: str, found: list[int], names: Sequence[str], file: str) -> int:
    if len(found) > 1:
        places = " and ".join(str(i + 1) for i in found)
        raise InputError(f"{file} has more than one column named {wanted!r}; give its number instead: {places}")
    if found:
        return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    close = difflib.get_close_matches(wanted, names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise InputError(f"{file} has no column {wanted!r}{hint}; its columns are {format_names(names)}")


def as_names(given: str | Iterable[str] | None, option: str = "id") -> tuple[str, ...] | None:
    """The value of an option that takes one column's name or several."""
    if given is None:
        return None
    found = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) for name in found):
        raise InputError(f'{option} takes the names of columns, or their numbers as text such as "1", not {given!r}')
    return found
