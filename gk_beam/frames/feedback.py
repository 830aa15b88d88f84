"""What a function tells its caller besides the result: progress, warnings, and errors that name keywords."""

import contextlib
import re
import sys
import warnings
from collections.abc import Collection, Iterator
from typing import TypeVar

from gk_beam.display.progress import draw_progress
from gk_beam.errors import InputError

_Item = TypeVar("_Item")
_FLAG = re.compile(
    r"(?<![\w-])--(columns|geo|text|weight|key|sigma|scale|normalize|steps|time-format)\b(?: (?=[A-Z]{3}))?"
)
_CALLER_FRAMES = 4  # from `warn` in `feedback_for`: itself, contextlib, the function, and then its caller


class Feedback:
    """Collects a call's warnings, and knows what it is doing. If it is `strict`, an unusable row is an error."""

    def __init__(self, strict: bool) -> None:
        self._strict = strict
        self.warnings: list[str] = []
        self.stage = ""  # of a long call, such as "search 2 of 6"
        self._activity = "working"
        self._fraction: float | None = None

    def status(self) -> tuple[str, float | None]:
        return f"{self.stage}: {self._activity}" if self.stage else self._activity, self._fraction

    def track(self, activity: str, items: Collection[_Item]) -> Iterator[_Item]:
        """Yields the items, and shows how many of them have been dealt with."""
        for done, item in enumerate(items):
            self._activity, self._fraction = activity, done / len(items) if len(items) > 1 else None
            yield item
        self._activity, self._fraction = "working", None

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def reject(self, description: str) -> None:
        if self._strict:
            raise InputError(f"cannot use {description}")
        self.warn(f"skipped {description}")


@contextlib.contextmanager
def feedback_for(progress: bool | None, strict: bool) -> Iterator[Feedback]:
    """Surrounds the whole body of a public function."""
    feedback = Feedback(strict)
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    try:
        with draw_progress(feedback.status, sys.stderr) if progress else contextlib.nullcontext():
            yield feedback
    except InputError as error:
        error.args = (_with_keywords(str(error)),)
        raise
    for message in dict.fromkeys(feedback.warnings):
        warnings.warn(_with_keywords(message), stacklevel=_CALLER_FRAMES)


def _with_keywords(message: str) -> str:
    """Rewrites a message that the commands share, so that it names keywords and not flags."""
    message = re.sub(r"--text (.+) embeds", r"text='\1' embeds", message)
    return _FLAG.sub(lambda flag: flag[1].replace("-", "_") + "=", message)
