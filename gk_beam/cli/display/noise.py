"""Keeping other libraries' logs and tracebacks off the terminal. A failure still reaches the user, as one line."""

import contextlib
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator

from gk_beam.cli.display import console

_STDERR = 2


def debugging() -> bool:
    return bool(os.environ.get("GK_BEAM_DEBUG"))


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        console.note(record.getMessage())


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Shows our own log alone. Beam logs each failure with its traceback before raising it."""
    if debugging():
        yield
        return
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    handler = _Notes()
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
def quiet_workers() -> Iterator[None]:
    """Workers, in this process or its children, print a traceback on standard error for each failure and for Ctrl-C."""
    if debugging():
        yield
        return
    sys.stderr.flush()
    with contextlib.ExitStack() as stack:
        terminal = stack.enter_context(open(os.dup(_STDERR), "w", errors="backslashreplace"))
        console.reserved.append(terminal if sys.stderr is sys.__stderr__ else sys.stderr)
        stack.callback(console.reserved.pop)
        stack.callback(os.dup2, terminal.fileno(), _STDERR)
        nowhere = stack.enter_context(open(os.devnull, "w"))
        os.dup2(nowhere.fileno(), _STDERR)
        stack.enter_context(contextlib.redirect_stderr(nowhere))
        # Beam's threads raise as their connections close. Only a worker's death is news.
        stack.callback(setattr, threading, "excepthook", threading.excepthook)
        threading.excepthook = _warn_of_thread
        yield


def _warn_of_thread(failure: threading.ExceptHookArgs) -> None:
    message = str(failure.exc_value)
    if message.startswith("Worker subprocess exited") and not message.endswith(f" {-signal.SIGINT}"):
        console.warn(message)
