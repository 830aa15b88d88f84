"""The label of a result or a sketch: its key and its window."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Label:
    """The key and the window of a result or a sketch.

    `keyed` tells the null key from no key at all. A window is [start, end) in microseconds since the epoch.
    """

    keyed: bool = False
    key: str | None = None
    window: tuple[int, int] | None = None

    def fields(self) -> dict[str, Any]:
        """Returns the key and the window's bounds as the fields of a result record."""
        fields: dict[str, Any] = {"key": self.key} if self.keyed else {}
        if self.window is not None:
            fields["window_start"], fields["window_end"] = map(format_time, self.window)
        return fields

    def sort_key(self) -> str:
        """Returns text that sorts by window and then by key, null last. Text sorts several times faster than tuples."""
        window = "0" if self.window is None else "1" + "".join(f"{bound + 2**63:020d}" for bound in self.window)
        return window + ("0" if not self.keyed else "2" if self.key is None else "1" + self.key)


def format_time(micros: int) -> str:
    """Formats microseconds since the epoch as RFC 3339 in UTC, as in 2016-01-06T00:00:00Z."""
    return (_EPOCH + timedelta(microseconds=micros)).isoformat() + "Z"
