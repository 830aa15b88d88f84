"""Estimates how far a subscription has been read. Pub/Sub does not say, and delivers a backlog in any order."""

import math
from collections import deque
from collections.abc import Sequence

from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

DISORDER_SECONDS = 2.0  # how long a message may take to follow later ones, and still be on time
MAX_JITTER_SECONDS = 30.0  # a live message's delay varies by less than this, even if it has to be redelivered


class PublishTimeWatermark:
    """The publish time up to which all messages have probably been pulled.

    It is the oldest publish time in the pulls of the last `DISORDER_SECONDS`, so it follows the messages and not this
    machine's clock. While the subscription is idle, it advances from the newest message at the pace of the clock. It is
    paused while older messages may be waiting. Times are in seconds, and each `now` is from a monotonic clock.

    Args:
        backlog_pause: How long to pause after publish times have jumped, as only those of a backlog do.

    Attributes:
        seconds: The watermark, or None until it is known.
    """

    def __init__(self, backlog_pause: float) -> None:
        self.seconds: float | None = None
        self._backlog_pause = backlog_pause
        self._paused_until = -math.inf
        self._newest: float | None = None  # publish time
        self._clock_offset = 0.0  # that publish time, less the clock when its message was pulled
        self._offset_at_last_jump = 0.0  # to notice a backlog that comes as many small jumps
        self._recent_pulls: deque[tuple[float, float]] = deque()  # (clock, oldest publish time)

    @property
    def timestamp(self) -> Timestamp:
        """The watermark as Beam takes it."""
        return MIN_TIMESTAMP if self.seconds is None else Timestamp(self.seconds)

    def resume(self, seconds: float, now: float) -> None:
        """Continues from an earlier reader's watermark, so that its windows close even if no message ever follows."""
        self.seconds = self._newest = seconds
        self._clock_offset = self._offset_at_last_jump = seconds - now

    def pause_until(self, clock_time: float) -> None:
        self._paused_until = max(self._paused_until, clock_time)

    def is_paused(self, now: float) -> bool:
        return now < self._paused_until

    def observe(self, publish_times: Sequence[float], now: float) -> None:
        """Updates the watermark with one pull, which may be empty."""
        if publish_times:
            oldest, newest = min(publish_times), max(publish_times)
            if self._newest is None:
                self._offset_at_last_jump = newest - now
            if self._newest is None or newest > self._newest:
                self._newest, self._clock_offset = newest, newest - now
            jump_back = now + self._clock_offset - oldest
            if max(jump_back, abs(self._clock_offset - self._offset_at_last_jump)) > MAX_JITTER_SECONDS:
                self._offset_at_last_jump = self._clock_offset
                self.pause_until(now + self._backlog_pause)
        elif self._newest is not None:
            oldest = now + self._clock_offset
        else:
            return
        self._recent_pulls.append((now, oldest))
        while len(self._recent_pulls) > 1 and self._recent_pulls[1][0] <= now - DISORDER_SECONDS:
            self._recent_pulls.popleft()
        if not self.is_paused(now):
            lowest = min(oldest for _, oldest in self._recent_pulls)
            self.seconds = lowest if self.seconds is None else max(self.seconds, lowest)
