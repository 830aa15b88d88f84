"""Messages for people. They go to standard error, so that standard output holds results alone."""

import re
import sys
from typing import TextIO

# How an exception ends the traceback that a worker process sends back as text.
_RAISED = re.compile(r"^(?:[\w.]+\.)?(\w*(?:Error|Exception)): (.+)$", re.MULTILINE)
_STEP = re.compile(r" \[while running '.*")
# These messages are written for users; any other makes more sense with its type in front.
_SELF_EXPLAINING = ("InputError", "ValueError")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")

# The real standard error, while `sys.stderr` is diverted to silence others.
reserved: list[TextIO] = []


def stream() -> TextIO:
    return reserved[-1] if reserved else sys.stderr


def printable(text: str) -> str:
    """Escapes control characters, with which a file's contents could break a line or drive the terminal."""
    return _CONTROL.sub(lambda found: repr(found.group())[1:-1], text)


def note(message: str) -> None:
    print(f"gk-beam: {printable(message)}", file=stream(), flush=True)


def warn(message: str) -> None:
    note(f"warning: {message}")


def tell(verdict: tuple[str, bool] | None) -> None:
    """A sentence, and whether it is a warning."""
    if verdict:
        (warn if verdict[1] else note)(verdict[0])


def explain(error: BaseException) -> str:
    """The cause of a failure in one line, without the wrapping that a runner adds."""
    kind, text = type(error).__name__, str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if "Traceback (most recent call last)" in text and (raised := _RAISED.findall(text)):
        ours = [pair for pair in raised if pair[0] == "InputError"]
        kind, text = (ours or raised)[-1]
    elif isinstance(error, ValueError):
        kind = "ValueError"
    text = _STEP.sub("", " ".join(line.strip() for line in text.splitlines()))
    if not text:
        return kind
    return text if kind in _SELF_EXPLAINING else f"{kind}: {text}"
