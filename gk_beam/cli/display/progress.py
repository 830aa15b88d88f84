"""A progress bar for long runs, drawn only on a terminal."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from gk_beam.cli.display import console, silence

DELAY_SECONDS = 1.5  # a quicker run needs no bar
_REDRAW_SECONDS = 0.2
_BAR_WIDTH = 30  # in characters, so that the whole line fits a narrow terminal
_CLEAR_LINE = "\r\x1b[K"


def format_progress(bytes_read: int, total_bytes: int, seconds: float) -> str:
    """Returns the line to draw: a bar in the course of a pass, and otherwise only a clock.

    `bytes_read` exceeds `total_bytes` in further passes, and stays 0 when other processes do the reading. Readers
    apportion a file's bytes among its blocks only roughly, so anything within 1% of a pass's end counts as the end.
    """
    clock = f"{int(seconds) // 60}:{int(seconds) % 60:02}"
    finished_passes, fraction = divmod(bytes_read / max(total_bytes, 1), 1)
    if not 0.01 < fraction < 0.99:
        return f"working {clock}"
    bar = ("#" * int(fraction * _BAR_WIDTH)).ljust(_BAR_WIDTH, ".")
    return f"reading{' again' if finished_passes else ''} [{bar}] {fraction:.0%} {clock}"


@contextlib.contextmanager
def show_progress(total_bytes: int, listeners: list[Callable[[int], None]]) -> Iterator[None]:
    """Draws the bar, and silences the workers, while a pipeline runs.

    The pipeline's readers call each function in `listeners` with the number of bytes that they have just read.
    """
    bytes_read = 0
    started = time.monotonic()
    finished = threading.Event()

    def advance(byte_count: int) -> None:
        nonlocal bytes_read
        bytes_read += byte_count

    def draw() -> None:
        wait = DELAY_SECONDS
        while not finished.wait(wait):
            line = format_progress(bytes_read, total_bytes, time.monotonic() - started)
            # The cursor goes back to the margin, so that any other message overwrites the bar.
            print(_CLEAR_LINE + line, end="\r", file=console.stderr(), flush=True)
            wait = _REDRAW_SECONDS
        print(_CLEAR_LINE, end="", file=console.stderr(), flush=True)

    with silence.worker_output(), contextlib.ExitStack() as cleanup:
        if console.stderr().isatty():
            listeners.append(advance)
            cleanup.callback(listeners.remove, advance)
            thread = threading.Thread(target=draw, daemon=True)
            thread.start()
            cleanup.callback(thread.join)
            cleanup.callback(finished.set)
        yield
