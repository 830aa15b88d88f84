"""Shows how much of the input a pipeline has read, if standard error is a terminal."""

import contextlib
from collections.abc import Callable, Iterator

from gk_beam.cli.display import console, silence
from gk_beam.display.progress import draw_progress


def reading_status(bytes_read: int, total_bytes: int) -> tuple[str, float | None]:
    """Returns what the job is doing and, in the course of a pass, how much of that is done.

    `bytes_read` exceeds `total_bytes` in further passes, and stays 0 when other processes do the reading. Readers
    apportion a file's bytes among its blocks only roughly, so anything within 1% of a pass's end counts as the end.
    """
    finished_passes, fraction = divmod(bytes_read / max(total_bytes, 1), 1)
    if not 0.01 < fraction < 0.99:
        return "working", None
    return "reading again" if finished_passes else "reading", fraction


@contextlib.contextmanager
def show_progress(total_bytes: int, listeners: list[Callable[[int], None]]) -> Iterator[None]:
    """Draws the bar, and silences the workers, while a pipeline runs.

    The pipeline's readers call each function in `listeners` with the number of bytes that they have just read.
    """
    bytes_read = 0

    def advance(byte_count: int) -> None:
        nonlocal bytes_read
        bytes_read += byte_count

    with silence.worker_output(), contextlib.ExitStack() as cleanup:
        if console.stderr().isatty():
            listeners.append(advance)
            cleanup.callback(listeners.remove, advance)
            cleanup.enter_context(draw_progress(lambda: reading_status(bytes_read, total_bytes), console.stderr()))
        yield
