"""A DoFn that computes one result on another thread, if there is a core for it, while it reads the next element."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindow, GlobalWindows

from gk_beam.kernels import threads
from gk_beam.runners.workers import limit_worker_threads

RUNNING_BYTES = 256 << 20  # the most that the running tasks may hold together, unless there is only one
_LEAST_BYTES = 1 << 16  # a task on less data is done before a thread would have started it


class BackgroundWorkFn(beam.DoFn):
    """For use after a GroupByKey in the global window, since every output gets that window's last timestamp."""

    def setup(self) -> None:
        limit_worker_threads()

    def start_bundle(self) -> None:
        self._running: deque[tuple[int, Callable[[], list[Any]]]] = deque()  # a task's bytes, and how to await it

    def submit(self, task: Callable[[], list[Any]], size: int) -> Iterator[Any]:
        """Starts a task that holds `size` bytes, and yields the outputs of any that had to finish first."""
        if size < _LEAST_BYTES or threads.thread_count() == 1:
            yield from task()
            return
        running = self._running
        while running and (len(running) >= threads.thread_count() or size + sum(s for s, _ in running) > RUNNING_BYTES):
            _, wait = running.popleft()
            yield from wait()
        running.append((size, threads.run_in_background(task)))

    def finish_bundle(self) -> Iterator[Any]:
        while self._running:
            _, wait = self._running.popleft()
            yield from (GlobalWindows.windowed_value(output, GlobalWindow().max_timestamp()) for output in wait())
