"""Says which keys and windows a saved sketch is merged into."""

import functools
from dataclasses import dataclass, replace

import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.sketches.column_names import format_names, has_names
from gk_beam.tables.groups import WindowSpec
from gk_beam.tables.labels import UNNAMED_KEY, WINDOW_FIELDS, Label, Window, format_time, join_key
from gk_beam.tables.names import find_columns
from gk_beam.tables.values import times


@dataclass(frozen=True)
class Rollup:
    """What a merge groups by.

    Attributes:
        key_names: The columns to keep of the sketches' key. None keeps them all, until `for_label` has named them.
        windows: The windows to merge into. Without them, all times are merged.
        time_column: A column of the key that gives each sketch's time, in place of its window.
        time_format: How those times are written.
        keeps_all: Whether every sketch must have just these columns, since the user named none.
    """

    key_names: tuple[str, ...] | None = None
    windows: WindowSpec | None = None
    time_column: str | None = None
    time_format: str | None = None
    keeps_all: bool = False

    def for_label(self, first: Label) -> "Rollup":
        """Returns the rollup with its key's columns named as the first sketch has them."""
        saved = saved_key_names(first)
        if self.key_names is not None:
            found = tuple(saved[i] for i in _find(self.key_names, saved))
            return self if saved == (UNNAMED_KEY,) else replace(self, key_names=found)
        taken = _find((self.time_column,), saved) if self.time_column else ()
        return replace(self, key_names=tuple(name for i, name in enumerate(saved) if i not in taken), keeps_all=True)

    def key_of(self, label: Label) -> str | None:
        """Returns the key that a sketch is merged into, or None if there are no keys."""
        wanted, saved = self.key_names or (), saved_key_names(label)
        if self.keeps_all and len(saved) != len(wanted) + bool(self.time_column):
            if not (saved and wanted):
                raise InputError("only some of the sketches were saved with --key; --total merges them all")
            raise InputError(f"its key has the columns {format_names(saved)}, unlike the first sketch's; give --key")
        if not wanted or wanted == saved or (self.keeps_all and wanted == (UNNAMED_KEY,) and len(saved) == 1):
            return label.key if wanted else None
        parts = label.key_parts
        return join_key(parts[i] for i in _find(wanted, saved))

    def windows_of(self, label: Label) -> list[Window | None]:
        """Returns the windows that a sketch is merged into. It must lie wholly inside any that it meets."""
        if self.windows is None:
            return [None]
        (start, end), size, slide = self._span(label), self.windows.size, self.windows.slide
        starts = range(end - 1 - (end - 1) % slide, start - size, -slide)
        if starts[0] > start or starts[-1] + size < end:
            flags = "--window" if size == slide else "--window and --slide"
            raise InputError(
                f"the window {format_window((start, end))} does not fit in one --window; "
                f"use a multiple of its length for {flags}"
            )
        return [(each, each + size) for each in starts]

    def _span(self, label: Label) -> Window:
        if self.time_column:
            (position,) = _find((self.time_column,), saved_key_names(label))
            time = _parse_time(label.key_parts[position], self.time_format)
            return time, time + 1
        if label.window is None:
            raise InputError("--window needs sketches that were saved with a window, or else a key as --time-column")
        return label.window


def saved_key_names(label: Label) -> tuple[str, ...]:
    return label.key_names or (UNNAMED_KEY,) * label.keyed


def format_window(window: Window) -> str:
    return " to ".join(map(format_time, window))


@functools.lru_cache(maxsize=64)  # every row asks the same question
def _find(wanted: tuple[str, ...], saved: tuple[str, ...]) -> tuple[int, ...]:
    """Returns the position of each wanted column among those of a sketch's key."""
    if wanted and not saved:
        raise InputError(f"it was saved without --key, so it has no column {wanted[0]!r}")
    if len(wanted) == 1 and saved == (UNNAMED_KEY,) and not has_names((*WINDOW_FIELDS, "sigma"), wanted):
        return (0,)
    if len(wanted) > len(saved):
        raise InputError(f"its key has fewer columns than {format_names(wanted)}")
    return find_columns(wanted, saved, "its key")


@functools.lru_cache(maxsize=1 << 14)
def _parse_time(text: str | None, time_format: str | None) -> int:
    is_ambiguous = not time_format and (text or "").isdecimal()  # a year, a date's digits or a count of seconds
    time = int(times.to_micros(pa.array([text], pa.string()), time_format)[0])
    if is_ambiguous or time == times.NO_TIME:
        raise InputError(f"cannot read {text!r} as a time; --time-format says how the times are written")
    return time
