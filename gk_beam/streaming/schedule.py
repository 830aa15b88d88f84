"""A stream's windows, how long each one accepts data, and when its results are due. Times are in microseconds."""

import math
import numbers
from dataclasses import dataclass

from apache_beam.transforms.window import FixedWindows, SlidingWindows, WindowFn
from apache_beam.utils.timestamp import Duration

from gk_beam.tables.groups import WindowSpec

SECOND = 1_000_000
DEFAULT_LATENESS = 7200.0  # seconds: an hour's backlog, and as long again to work it off
LATE_PANE_INTERVAL = SECOND  # late data waits for the next multiple of this, so that a burst makes one pane
MAX_SECONDS = 100 * 366 * 86_400  # a century, which keeps every window's bounds within the calendar


def duration_to_micros(option: str, seconds: object, least: float = 0.001) -> int:
    """Validates an option's duration, and converts it from seconds.

    It must be whole milliseconds. Portable runners keep time in those, so a finer one would differ between runners.
    """
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real) or not least <= float(seconds) <= MAX_SECONDS:
        raise ValueError(f"{option} must be from {least:g} seconds to a century, not {seconds!r}")
    millis = round(float(seconds) * 1000)
    if not math.isclose(millis, float(seconds) * 1000):
        raise ValueError(f"{option} must be a whole number of milliseconds, not {seconds!r} seconds")
    return millis * 1000


@dataclass(frozen=True)
class WindowSchedule(WindowSpec):
    """Fixed or sliding windows, with the timing of their results.

    Attributes:
        lateness: How long after its end a window accepts messages.
        early: How long after new data an open window gives an early result, or None for no early results.
    """

    lateness: int
    early: int | None

    def window_fn(self) -> WindowFn:
        size, slide = Duration(micros=self.size), Duration(micros=self.slide)
        return FixedWindows(size) if self.size == self.slide else SlidingWindows(size, slide)

    def starts(self, event_time: int) -> range:
        """Returns the starts of the windows that contain an event time, earliest first."""
        return self.accepting_starts(event_time, event_time)

    def accepting_starts(self, event_time: int, arrival_time: int) -> range:
        """Returns the starts of the windows that contain an event time, and still accept a message at its arrival."""
        last_closed_start = max(event_time, arrival_time - self.lateness) - self.size
        return range((last_closed_start // self.slide + 1) * self.slide, event_time + 1, self.slide)

    def result_due(self, window_end: int, watermark_at_read: int) -> int:
        """Returns the watermark by which a window has emitted a result, not an early one, with data read at that time.

        The DirectRunner acknowledges messages at this watermark, so the result must never come later.
        """
        if watermark_at_read < window_end:
            return window_end
        return (watermark_at_read // LATE_PANE_INTERVAL + 1) * LATE_PANE_INTERVAL
