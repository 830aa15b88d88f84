"""Notes for the next run, of windows that were written while their messages were still held.

A sliding window is written long before its messages' last window is. After a crash they come again, and without a note
the next run would write that window a second time, with only some of its points. Losing the notes loses no point.
"""

import contextlib
import hashlib
import json
import logging
import os
import time
from collections.abc import Sequence
from typing import NamedTuple

from gk_beam.files import storage

_LOG = logging.getLogger(__name__)

_NAME_BYTES = 8  # of a hash that names a stream's files; two streams collide once in 2^64
_RETURN_SECONDS = 600  # Pub/Sub's longest deadline: a dead run's message that has not come by then was acknowledged


class Note(NamedTuple):
    """Of these messages' windows, those that start before `unwritten` have been written. Times are in microseconds."""

    message_ids: list[str]
    newest: int  # publish time; an emulator that restarts gives the same ids to later messages
    last: int  # the start of their last window
    unwritten: int


def digest(*identity: object) -> str:
    return hashlib.blake2b(repr(identity).encode(), digest_size=_NAME_BYTES).hexdigest()


def state_path(name: str) -> str:
    """Where a file goes that must outlive the process, and that the user gave no place for."""
    return os.path.join(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "gk-beam", name)


class Journal:
    """The notes of one stream, which `identity` tells from every other."""

    def __init__(self, *identity: object) -> None:
        self._path = state_path(f"written-{digest(*identity)}.json")
        self._inherited = self._read()
        self._by_message = {(name, note.last): note for note in self._inherited for name in note.message_ids}
        self._expiry = (time.time() + _RETURN_SECONDS) * 1e6
        self._warned = False

    def unwritten(self, message_id: str | None, published: int, starts: range) -> range:
        """Those of a message's windows, by their starts, that no earlier run has written with it."""
        note = self._by_message.get((message_id or "", starts[-1]))
        if note is None or published > note.newest:
            return starts
        return range(max(starts.start, note.unwritten), starts.stop, starts.step)

    def forget_earlier_runs(self, watermark: float) -> None:
        if watermark > self._expiry:
            self._inherited, self._by_message = [], {}

    def write(self, notes: Sequence[Note]) -> None:
        """Replaces this run's notes."""
        try:
            if every := [*self._inherited, *notes]:  # later ones win
                with storage.atomic_write(self._path) as file:
                    file.write(json.dumps(every).encode())
            else:
                with contextlib.suppress(FileNotFoundError):
                    os.remove(self._path)
        except OSError as error:
            if not self._warned:
                _LOG.warning("after a crash, some windows may be written twice: cannot keep %s: %s", self._path, error)
            self._warned = True

    def _read(self) -> list[Note]:
        try:
            with open(self._path, "rb") as file:
                return [Note(list(map(str, ids)), *map(int, times)) for ids, *times in json.load(file)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        except (OSError, ValueError, TypeError) as error:
            _LOG.warning("some windows may be written twice: cannot read %s: %s", self._path, error)
            return []
