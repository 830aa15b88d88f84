"""A stream's windows, and how long each one takes data."""

import math
import numbers
from dataclasses import dataclass

from apache_beam.transforms.window import FixedWindows, SlidingWindows, WindowFn
from apache_beam.utils.timestamp import Duration

from gk_beam.tables.groups import Windows

SECOND = 1_000_000  # times here are in microseconds
DEFAULT_LATENESS = 7200.0  # seconds: an hour's backlog, and as long again to work it off
LATE_STEP = SECOND  # late data gathers until the next of these, so that a burst makes one pane and not one a message
MAX_SECONDS = 100 * 366 * 86_400  # a century, which keeps every window's bounds within the calendar


def to_micros(name: str, seconds: object, least: float = 0.001) -> int:
    """Portable runners keep time in milliseconds, so a finer duration would differ from runner to runner."""
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real) or not least <= float(seconds) <= MAX_SECONDS:
        raise ValueError(f"{name} must be from {least:g} seconds to a century, not {seconds!r}")
    millis = round(float(seconds) * 1000)
    if not math.isclose(millis, float(seconds) * 1000):
        raise ValueError(f"{name} must be a whole number of milliseconds, not {seconds!r} seconds")
    return millis * 1000


@dataclass(frozen=True)
class Schedule(Windows):
    lateness: int
    early: int | None

    def window_fn(self) -> WindowFn:
        size, slide = Duration(micros=self.size), Duration(micros=self.slide)
        return FixedWindows(size) if self.size == self.slide else SlidingWindows(size, slide)

    def starts(self, time: int) -> range:
        """The starts of the windows that hold a time, earliest first."""
        return range(self._first_after(time - self.size), time + 1, self.slide)

    def open_starts(self, time: int, arrival: int) -> range:
        """Those among `starts(time)` that still take a message arriving then."""
        return range(self._first_after(max(time, arrival - self.lateness) - self.size), time + 1, self.slide)

    def due(self, end: int, seen: int) -> int:
        """The watermark by which the window that ends then has given a result with data that it got at `seen`."""
        return end if seen < end else (seen // LATE_STEP + 1) * LATE_STEP

    def _first_after(self, time: int) -> int:
        return (time // self.slide + 1) * self.slide
