"""Keeps other libraries' logs and tracebacks off the terminal. A failure still reaches the user, as one line."""

import contextlib
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator

from gk_beam.cli.display import console

_STDERR_FD = 2


def is_debugging() -> bool:
    """Returns whether the user asked for logs and tracebacks, in which case nothing is silenced."""
    return bool(os.environ.get("GK_BEAM_DEBUG"))


class _ConsoleHandler(logging.Handler):
    """Prints each log record as a note."""

    def emit(self, record: logging.LogRecord) -> None:
        console.note(record.getMessage())


@contextlib.contextmanager
def library_logs() -> Iterator[None]:
    """Silences warnings and every log but gk_beam's. Beam logs each failure, with its traceback, before raising it."""
    logging.getLogger("gk_beam.multipass").setLevel(logging.INFO)  # which says when the files are read again
    if is_debugging():
        yield
        return
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    handler = _ConsoleHandler()
    handler.addFilter(logging.Filter("gk_beam"))
    # While the root logger has a handler, Beam's `logging.basicConfig()` adds none.
    logging.getLogger().addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.getLogger().removeHandler(handler)


@contextlib.contextmanager
def worker_output() -> Iterator[None]:
    """Discards whatever is written to standard error, other than through `console`.

    Workers print a traceback for each failure and for Ctrl-C. They may be child processes, so the file descriptor is
    redirected as well as `sys.stderr`.
    """
    if is_debugging():
        yield
        return
    sys.stderr.flush()
    with contextlib.ExitStack() as stack:
        terminal = stack.enter_context(open(os.dup(_STDERR_FD), "w", errors="backslashreplace"))
        console.saved_stderr.append(terminal if sys.stderr is sys.__stderr__ else sys.stderr)
        stack.callback(console.saved_stderr.pop)
        stack.callback(os.dup2, terminal.fileno(), _STDERR_FD)
        devnull = stack.enter_context(open(os.devnull, "w"))
        os.dup2(devnull.fileno(), _STDERR_FD)
        stack.enter_context(contextlib.redirect_stderr(devnull))
        stack.callback(setattr, threading, "excepthook", threading.excepthook)
        threading.excepthook = _warn_if_worker_died
        yield


def _warn_if_worker_died(failure: threading.ExceptHookArgs) -> None:
    """Ignores a thread's exception unless it reports a worker's death: Beam's threads raise as connections close."""
    message = str(failure.exc_value)
    if message.startswith("Worker subprocess exited") and not message.endswith(f" {-signal.SIGINT}"):
        console.warn(message)
