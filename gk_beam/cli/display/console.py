"""Notes, warnings and errors. They go to standard error, so that standard output holds only results."""

import re
import sys
from typing import TextIO

from gk_beam.display.table import escape

# The last line of a traceback, which a worker process sends back as text: the exception's type and its message.
_EXCEPTION_LINE = re.compile(r"^(?:[\w.]+\.)?(\w*(?:Error|Exception)): (.+)$", re.MULTILINE)
_BEAM_STEP_SUFFIX = re.compile(r" \[while running '.*")


saved_stderr: list[TextIO] = []  # a stack of the real standard error, while `silence` has redirected `sys.stderr`


def stderr() -> TextIO:
    """Returns the stream that reaches the user, even while other libraries are silenced."""
    return saved_stderr[-1] if saved_stderr else sys.stderr


def note(message: str) -> None:
    """Prints one line for the user."""
    print(f"gk-beam: {escape(message)}", file=stderr(), flush=True)


def warn(message: str) -> None:
    """Prints one line for the user, marked as a warning."""
    note(f"warning: {message}")


def print_job_message(job_message: tuple[str, bool] | None) -> None:
    """Prints a job's message, if it has one. It comes as its text and whether it is a warning."""
    if job_message:
        text, is_warning = job_message
        note(f"warning: {text}" if is_warning else text)


def describe_error(error: BaseException) -> str:
    """Returns the cause of a failure in one line, without the wrapping that a runner adds.

    The message of an `InputError` or a `ValueError` is written for users. Any other is given with its type in front.
    """
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    type_name = "ValueError" if isinstance(error, ValueError) else type(error).__name__
    message = str(error)
    if "Traceback (most recent call last)" in message and (exceptions := _EXCEPTION_LINE.findall(message)):
        input_errors = [(name, text) for name, text in exceptions if name == "InputError"]
        type_name, message = (input_errors or exceptions)[-1]
    message = _BEAM_STEP_SUFFIX.sub("", " ".join(line.strip() for line in message.splitlines()))
    if not message:
        return type_name
    return message if type_name in ("InputError", "ValueError") else f"{type_name}: {message}"
