"""A DoFn that works out one answer on another thread, if there is a core for it, while it takes in the next."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindow, GlobalWindows

from gk_beam.kernels import threads
from gk_beam.runners.workers import limit_worker_threads

RUNNING_BYTES = 256 << 20  # held by the work under way, unless there is only one piece
_WORTH_A_THREAD = 1 << 16


class Overlapping(beam.DoFn):
    """For use after a GroupByKey in the global window, whose timestamp every output gets."""

    def setup(self) -> None:
        limit_worker_threads()

    def start_bundle(self) -> None:
        self._running: deque[tuple[int, Callable[[], list[Any]]]] = deque()

    def overlap(self, work: Callable[[], list[Any]], size: int) -> Iterator[Any]:
        """Starts work that holds so many bytes, and gives the outputs of any that had to finish first."""
        if size < _WORTH_A_THREAD or threads.count() == 1:
            yield from work()
            return
        running = self._running
        while running and (len(running) >= threads.count() or size + sum(s for s, _ in running) > RUNNING_BYTES):
            yield from running.popleft()[1]()
        running.append((size, threads.start(work)))

    def finish_bundle(self) -> Iterator[Any]:
        while self._running:
            for output in self._running.popleft()[1]():
                yield GlobalWindows.windowed_value(output, GlobalWindow().max_timestamp())
