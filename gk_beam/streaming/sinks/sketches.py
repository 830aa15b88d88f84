"""Saves a stream's sketches as files."""

import hashlib
import json
import re
import uuid
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems

from gk_beam.files.output.sketch_files import write_sketches
from gk_beam.streaming.direct import journal
from gk_beam.streaming.direct.ack_tracker import trackers
from gk_beam.streaming.outputs import WindowResult
from gk_beam.streaming.sinks import destinations
from gk_beam.tables.labels import Label, format_time

_KEY_LETTERS = 40  # of a key in a file's name, which a hash makes unique
_KEY_HASH_BYTES = 8  # two keys of one window that start alike collide once in 2^64


class SaveSketches(beam.PTransform[Any, Any]):
    """Keeps the latest sketch of each key, window and run in a file of its own, for `gk-beam merge`.

    Args:
        folder: A folder on any of Beam's filesystems.
    """

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def expand(self, results: beam.pvalue.PCollection[WindowResult]) -> beam.pvalue.PCollection[None]:
        """Applies the writer. An updated job is matched by its steps' labels, so they must not change."""
        destinations.check_path(self._folder, results.pipeline)
        destinations.make_folder(self._folder, results.pipeline)
        tracker = trackers.get(results.pipeline)
        early_suffix = f"early-{journal.digest(f'({tracker.subscriptions!r},)')}" if tracker else None
        return results | "Save" >> beam.Map(_save_sketch, self._folder, early_suffix, uuid.uuid4().hex)


def _save_sketch(result: WindowResult, folder: str, early_suffix: str | None, default_run: str) -> None:
    """Writes a result's sketch, so that the folder's files together count each point once.

    The file's name ends with the run, since a restarted job sees only the rest of a window and must not overwrite the
    part that the last run saved.

    On the DirectRunner an early result acknowledges nothing, so a restarted job does see its points again. Early
    results therefore go to a file that ends with `early_suffix`, which is the same in every run and release. That file
    is deleted when any other result replaces it.
    """
    stem = f"{folder.rstrip('/')}/{_file_stem(result._label)}"
    path, early_path = f"{stem}-{result.run or default_run}.gks", f"{stem}-{early_suffix}.gks"
    with destinations.explain_write_errors(folder):
        if early_suffix and result.timing == "early":
            if FileSystems.exists(path):  # a partial result, whose points the early file would count again
                return
            path = early_path
        elif early_suffix and FileSystems.exists(early_path):
            FileSystems.delete([early_path])
        write_sketches(path, [(result._label, result.sketch)])


def _file_stem(label: Label) -> str:
    """Returns the window's start and the key, in characters that any filesystem takes."""
    assert label.window is not None
    start = re.sub("[-:]", "", format_time(label.window[0]))
    if not label.keyed:
        return start
    digest = hashlib.blake2b(json.dumps({"key": label.key}).encode(), digest_size=_KEY_HASH_BYTES).hexdigest()
    return f"{start}-{re.sub('[^A-Za-z0-9]+', '_', label.key or '')[:_KEY_LETTERS]}-{digest}"
