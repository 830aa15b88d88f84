"""A progress bar for long runs, drawn only on a terminal."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from gk_beam.cli.display import console, noise

DELAY_SECONDS = 1.5  # a quicker run needs no bar
REDRAW_SECONDS = 0.2
_WIDTH = 30  # characters; the whole line fits a narrow terminal
_CLEAR = "\r\x1b[K"


def describe(done: int, total: int, seconds: float) -> str:
    """`done` passes `total` when files are read again. It stays 0 where the reading is in other processes."""
    clock = f"{int(seconds) // 60}:{int(seconds) % 60:02}"
    passes, part = divmod(done / max(total, 1), 1)
    # Readers apportion a file's bytes among its blocks only roughly.
    if not 0.01 < part < 0.99:
        return f"working {clock}"
    bar = ("#" * int(part * _WIDTH)).ljust(_WIDTH, ".")
    return f"reading{' again' if passes else ''} [{bar}] {part:.0%} {clock}"


@contextlib.contextmanager
def running(total_bytes: int, listeners: list[Callable[[int], None]]) -> Iterator[None]:
    with noise.quiet_workers():
        yield from _bar(total_bytes, listeners)


def _bar(total_bytes: int, listeners: list[Callable[[int], None]]) -> Iterator[None]:
    terminal = console.stream()
    if not terminal.isatty():
        yield
        return
    done, started, finished = 0, time.monotonic(), threading.Event()

    def advance(count: int) -> None:
        nonlocal done
        done += count

    def draw() -> None:
        wait = DELAY_SECONDS
        while not finished.wait(wait):
            # The cursor goes back to the margin, so that any other message overwrites the bar.
            line = describe(done, total_bytes, time.monotonic() - started)
            print(_CLEAR + line, end="\r", file=terminal, flush=True)
            wait = REDRAW_SECONDS
        print(_CLEAR, end="", file=terminal, flush=True)

    thread = threading.Thread(target=draw, daemon=True)
    listeners.append(advance)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        listeners.remove(advance)
