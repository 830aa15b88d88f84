"""Matching the names that a user types with the names in a file."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence

from gk_beam.errors import InputError

_LISTED = 30  # names; more would bury the message


def fold(name: str) -> str:
    """A name without its letter case, spaces and joining marks: "Start Lat" and "start_lat" fold alike."""
    return "".join(c for c in unicodedata.normalize("NFKC", name).casefold() if not (c.isspace() or c in "_-\ufeff"))


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(name or '""' for name in names[:_LISTED])
    return shown if len(names) <= _LISTED else f"{shown} and {len(names) - _LISTED:,} more"


def find(wanted: str, names: Sequence[str], file: str) -> int:
    """The position of a column, by its name, its folded name, or its number counting from 1."""
    found = [i for i, name in enumerate(names) if name == wanted]
    found = found or [i for i, name in enumerate(names) if fold(name) == fold(wanted)]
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
