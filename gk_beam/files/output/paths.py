"""What an output file's name implies: its format and its compression."""

import gzip
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, cast

from gk_beam.files import storage

_SUFFIX = re.compile(r"\.(\w+?)(?:\.gz)?$", re.IGNORECASE)
TYPED_FORMATS, JSON_FORMATS = ("parquet", "arrow", "arrows", "feather"), ("jsonl", "ndjson", "json")
SEPARATORS = {"csv": ",", "tsv": "\t"}
_GZIP_LEVEL = 6  # gzip's own default; Python's 9 takes several times as long for nothing


def suffix_of(path: str) -> str:
    """Returns a file's suffix in lower case, before any .gz: "xyz" for A.XYZ.gz."""
    suffix = _SUFFIX.search(path)
    return suffix[1].lower() if suffix else ""


def format_of(path: str) -> str | None:
    """Returns the table format that a file's suffix names, or None if it names none. Only text may be gzipped."""
    suffix = suffix_of(path)
    is_typed = suffix in TYPED_FORMATS and not path.lower().endswith(".gz")
    return suffix if is_typed or suffix in (*SEPARATORS, *JSON_FORMATS) else None


@contextmanager
def open_output(path: str) -> Iterator[BinaryIO]:
    """Opens a file that is written atomically, and compressed if its name ends in .gz."""
    with storage.atomic_write(path) as file:
        if path.lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", _GZIP_LEVEL, file) as compressed:
                yield cast(BinaryIO, compressed)
        else:
            yield file
