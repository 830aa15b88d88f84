"""A stream's sketches as files."""

import hashlib
import json
import re
import uuid
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems

from gk_beam.files.output.sketch_files import write_sketches
from gk_beam.runners.description import Runner
from gk_beam.streaming.local import journal
from gk_beam.streaming.local.ledger import ledger_of
from gk_beam.streaming.outputs import WindowResult
from gk_beam.streaming.sinks import places
from gk_beam.tables.labels import Label, format_time

_KEY_LETTERS = 40  # of a key in a file's name, which a hash makes unique
_KEY_HASH_BYTES = 8  # two keys of one window that start alike collide once in 2^64


class SaveSketches(beam.PTransform):  # type: ignore[type-arg]
    """Keeps the latest sketch of each key, window and run in a file of its own, for `gk-beam merge`."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def expand(self, results: Any) -> Any:
        places.check_path(self._folder, results.pipeline)
        places.make_folder(self._folder, Runner.of(results.pipeline).streams_in_process)
        ledger = ledger_of(results.pipeline)
        draft = ledger and f"early-{journal.digest(ledger.subscriptions)}"
        return results | "Save" >> beam.Map(_save, self._folder, draft, uuid.uuid4().hex)


def _save(result: WindowResult, folder: str, draft: str | None, unnamed_run: str) -> None:
    """A restarted job sees the rest of a window, and must not overwrite the part that the last one saved.

    On the DirectRunner it also sees again all that was only in early results. So every run gives those one name,
    `draft`, and the file goes when a result that lasts replaces it.
    """
    stem = f"{folder.rstrip('/')}/{_file_name(result._label)}"
    path, draft_path = f"{stem}-{result.run or unnamed_run}.gks", f"{stem}-{draft}.gks"
    with places.writing(folder):
        if draft and result.timing == "early":
            if FileSystems.exists(path):  # a partial result, which the draft would repeat
                return
            path = draft_path
        elif draft and FileSystems.exists(draft_path):
            FileSystems.delete([draft_path])
        write_sketches(path, [(result._label, result.sketch)])


def _file_name(label: Label) -> str:
    assert label.window is not None
    start = re.sub("[-:]", "", format_time(label.window[0]))
    if not label.keyed:
        return start
    digest = hashlib.blake2b(json.dumps({"key": label.key}).encode(), digest_size=_KEY_HASH_BYTES).hexdigest()
    return f"{start}-{re.sub('[^A-Za-z0-9]+', '_', label.key or '')[:_KEY_LETTERS]}-{digest}"
