"""What a result belongs to, and the JSON object that states it."""

from __future__ import annotations

import json
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gk_beam.sketches.report import Report

_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Label:
    """The key and the window of a result or a sketch.

    Keys are text whatever their type in the input, so that 7 in Parquet, CSV and JSON is one group. `keyed` tells the
    group of null keys from input that has no key. A window is [start, end) in microseconds since the epoch.
    """

    keyed: bool = False
    key: str | None = None
    window: tuple[int, int] | None = None

    def fields(self) -> dict[str, Any]:
        found: dict[str, Any] = {"key": self.key} if self.keyed else {}
        if self.window is not None:
            found["window_start"], found["window_end"] = map(format_time, self.window)
        return found

    def order(self) -> tuple[Any, ...]:
        """Sorts by window and then by key, with the null key last."""
        return (self.window or (), self.keyed, self.key is None, self.key or "")


def format_time(micros: int) -> str:
    """RFC 3339 in UTC, as in 2016-01-06T00:00:00Z."""
    return (_EPOCH + timedelta(microseconds=micros)).isoformat() + "Z"


def key_text(value: object) -> str | None:
    """The key that a JSON value stands for: 7, 7.0 and "7" are the same."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value, ensure_ascii=False, sort_keys=True)


def record(report: Report, label: Label) -> dict[str, Any]:
    return {**label.fields(), **report.to_dict()}


def json_line(fields: dict[str, Any]) -> str:
    """One line of JSON, without the newline."""
    return json.dumps(fields)
