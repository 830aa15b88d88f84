"""What an output file's name implies: its format and its compression."""

import gzip
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, cast

from gk_beam.files import storage

_SUFFIX = re.compile(r"\.(?:(jsonl|ndjson|json|csv|tsv)(?:\.gz)?|(parquet|arrows?|feather))$", re.IGNORECASE)
_ANY_SUFFIX = re.compile(r"\.(\w+?)(?:\.(?:gz|gzip|bz2|xz|zst|zip))?$", re.IGNORECASE)
TYPED_FORMATS = ("parquet", "arrow", "arrows", "feather")
SEPARATORS = {"csv": ",", "tsv": "\t"}
_GZIP_LEVEL = 6  # gzip's own default; Python's 9 takes several times as long for nothing


def format_of(path: str) -> str | None:
    """Returns the table format that a file's suffix names, such as "csv" for a.csv.gz, or None if it names none."""
    suffix = _SUFFIX.search(path)
    return (suffix[1] or suffix[2]).lower() if suffix else None


def suffix_of(path: str) -> str:
    """Returns a file's suffix in lower case, before that of any compression: "xyz" for A.XYZ.gz."""
    suffix = _ANY_SUFFIX.search(path)
    return suffix[1].lower() if suffix else ""


@contextmanager
def open_output(path: str) -> Iterator[BinaryIO]:
    """Opens a file that is written atomically, and compressed if its name ends in .gz."""
    with storage.atomic_write(path) as file:
        if path.lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", _GZIP_LEVEL, file) as compressed:
                yield cast(BinaryIO, compressed)
        else:
            yield file
