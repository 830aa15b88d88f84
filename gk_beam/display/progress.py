"""A progress bar for long runs."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

DELAY_SECONDS = 1.5  # a quicker run needs no bar
_REDRAW_SECONDS = 0.2
_BAR_WIDTH = 30  # in characters, so that the whole line fits a narrow terminal


def format_progress(activity: str, fraction: float | None, seconds: float) -> str:
    """Returns the line to draw. It has a bar only if the fraction that is done is known."""
    clock = f"{int(seconds) // 60}:{int(seconds) % 60:02}"
    if fraction is None:
        return f"{activity} {clock}"
    return f"{activity} [{('#' * int(fraction * _BAR_WIDTH)).ljust(_BAR_WIDTH, '.')}] {fraction:.0%} {clock}"


@contextlib.contextmanager
def draw_progress(status: Callable[[], tuple[str, float | None]], stream: TextIO) -> Iterator[None]:
    """Keeps one line up to date with the activity and the fraction that `status` gives, and wipes it at the end."""
    started, finished = time.monotonic(), threading.Event()

    def draw() -> None:
        line = ""
        while not finished.wait(_REDRAW_SECONDS if line else DELAY_SECONDS):
            line = format_progress(*status(), time.monotonic() - started).ljust(len(line))
            # The cursor goes back to the margin, so that any other message overwrites the bar.
            print(line, end="\r", file=stream, flush=True)
        if line:  # with spaces, since a notebook knows no code that erases
            print(" " * len(line), end="\r", file=stream, flush=True)

    thread = threading.Thread(target=draw, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
