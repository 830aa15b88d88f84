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


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(name or '""' for name in names[:_LISTED])
    return shown if len(names) <= _LISTED else f"{shown} and {len(names) - _LISTED:,} more"


def shown(value: object) -> str:
    """A value as it appears in a message."""
    text = "nothing" if value is None else value.hex() if isinstance(value, bytes) else repr(value)
    return text if len(text) <= _SHOWN else text[:_SHOWN] + "..."


def find_all(wanted: Sequence[str], names: Sequence[str], file: str) -> tuple[int, ...]:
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
    raise InputError(f"{file} has no column {wanted!r}{hint}; its columns are {listing(names)}")


def as_names(given: Iterable[str] | None) -> tuple[str, ...] | None:
    return (given,) if isinstance(given, str) else None if given is None else tuple(given)
