"""How far a subscription has been read. Pub/Sub does not say, and delivers a backlog in any order."""

import math
from collections import deque
from collections.abc import Sequence

DISORDER_SECONDS = 2.0  # how long a message may take to follow later ones, and still be on time
BACKLOG_SECONDS = 30.0  # a live message's delay varies by less than this, even if it has to be sent again


class Watermark:
    """The publish time up to which messages have probably all been pulled.

    It follows the messages and not this machine's clock. While the subscription is idle, it runs on from the newest
    message at the pace of the clock. It stands still while older messages may be waiting. Each `now` is from a
    monotonic clock.

    Args:
        patience: For how many seconds it stands still after publish times have leapt, as only a backlog's do.
    """

    def __init__(self, patience: float) -> None:
        self.value: float | None = None
        self._patience = patience
        self._held_until = -math.inf
        self._newest: float | None = None
        self._lead = 0.0  # of the newest message's publish time over the clock
        self._settled_lead = 0.0  # the same at the last leap, to notice a backlog that comes in many small ones
        self._recent: deque[tuple[float, float]] = deque()

    def resume(self, value: float, now: float) -> None:
        """Takes over from an earlier reader, so that its windows close even if no message ever follows."""
        self.value = self._newest = value
        self._lead = self._settled_lead = value - now

    def hold(self, until: float) -> None:
        self._held_until = max(self._held_until, until)

    def is_held(self, now: float) -> bool:
        return now < self._held_until

    def observe(self, publish_times: Sequence[float], now: float) -> None:
        """Takes in one pull, which may be empty."""
        if publish_times:
            oldest, newest = min(publish_times), max(publish_times)
            if self._newest is None:
                self._settled_lead = newest - now
            if self._newest is None or newest > self._newest:
                self._newest, self._lead = newest, newest - now
            if max(now + self._lead - oldest, abs(self._lead - self._settled_lead)) > BACKLOG_SECONDS:
                self._settled_lead = self._lead
                self.hold(now + self._patience)
        elif self._newest is not None:
            oldest = now + self._lead
        else:
            return
        self._recent.append((now, oldest))
        while len(self._recent) > 1 and self._recent[1][0] <= now - DISORDER_SECONDS:
            self._recent.popleft()
        if not self.is_held(now):
            lowest = min(oldest for _, oldest in self._recent)
            self.value = lowest if self.value is None else max(self.value, lowest)
