"""The label of a result or a sketch: its key and its window.

Inside gk_beam a key is always one text, or None. The key of several columns is the JSON list of their texts.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

Key = str | tuple[str | None, ...] | None  # as a user sees it: a tuple if it has several columns
Window = tuple[int, int]  # [start, end) in microseconds since the epoch
UNNAMED_KEY = "key"  # what a table calls a key of one column, whatever its own name was
WINDOW_FIELDS = ("window_start", "window_end")
_EPOCH = datetime(1970, 1, 1)
_encode = json.JSONEncoder(ensure_ascii=False).encode


@dataclass(frozen=True)
class Label:
    """The key and the window of a result or a sketch.

    Attributes:
        keyed: Tells the null key from no key at all.
        key: The key, as one text.
        window: The window, if there is one.
        key_names: The key's columns. If there is only one, its name may be left out, and no output shows it.
    """

    keyed: bool = False
    key: str | None = None
    window: Window | None = None
    key_names: tuple[str, ...] = ()

    @property
    def key_parts(self) -> tuple[str | None, ...]:
        """The key's value in each of its columns."""
        return split_key(self.key, len(self.key_names)) if self.keyed else ()

    def fields(self) -> dict[str, Any]:
        """Returns the key and the window's bounds as the fields of a result record."""
        fields: dict[str, Any] = {"key": key_field(self.key, self.key_names)} if self.keyed else {}
        if self.window is not None:
            fields.update(zip(WINDOW_FIELDS, map(format_time, self.window), strict=True))
        return fields

    def sort_key(self) -> tuple[Any, ...]:
        """Returns what sorts by window and then by key, null last."""
        return self.window or (), [(part is None, part) for part in self.key_parts]


def join_key(parts: Iterable[str | None]) -> str | None:
    """Returns the one text for a key's values in one column or in several."""
    parts = list(parts)
    return parts[0] if len(parts) == 1 else _encode(parts)


def split_key(key: str | None, columns: int) -> tuple[str | None, ...]:
    """Undoes `join_key`."""
    return tuple(json.loads(key or "")) if columns > 1 else (key,)


def public_key(key: str | None, names: Sequence[str]) -> Key:
    """Returns a key as Python's users get it."""
    return split_key(key, len(names)) if len(names) > 1 else key


def key_field(key: str | None, names: Sequence[str]) -> Any:
    """Returns a key as JSON has it, which is an object if it has several columns."""
    return dict(zip(names, split_key(key, len(names)), strict=True)) if len(names) > 1 else key


def key_column_names(names: Sequence[str], taken: Iterable[str]) -> list[str]:
    """Returns what a table calls a key's columns: one is "key", and several keep their names unless those are taken."""
    if len(names) < 2:
        return [UNNAMED_KEY]
    used = {name.casefold() for name in (*taken, *WINDOW_FIELDS)}  # SQL ignores case

    def rename(name: str) -> str:
        return rename(f"key_{name}") if name.casefold() in used or name in names else name

    return [rename(name) if name.casefold() in used else name for name in names]


def format_time(micros: int) -> str:
    """Formats microseconds since the epoch as RFC 3339 in UTC, as in 2016-01-06T00:00:00Z."""
    return (_EPOCH + timedelta(microseconds=micros)).isoformat() + "Z"
