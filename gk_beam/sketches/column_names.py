"""Compares the names of columns loosely, and lists them in messages."""

import unicodedata
from collections.abc import Iterable, Sequence

_MAX_NAMES = 30  # in a list; more would bury the message


def fold_name(name: str) -> str:
    """Drops a name's letter case, spaces, hyphens and underscores, so that "Start Lat" matches "start_lat"."""
    return "".join(c for c in unicodedata.normalize("NFKC", name).casefold() if not (c.isspace() or c in "_-\ufeff"))


def has_names(present: Iterable[str], wanted: Iterable[str]) -> bool:
    """Returns whether every wanted name is present, in some spelling."""
    return set(map(fold_name, wanted)) <= set(map(fold_name, present))


def format_names(names: Sequence[str]) -> str:
    """Joins names with commas for a message, and cuts a long list short."""
    listed = ", ".join(name or '""' for name in names[:_MAX_NAMES])
    return listed if len(names) <= _MAX_NAMES else f"{listed} and {len(names) - _MAX_NAMES:,} more"
