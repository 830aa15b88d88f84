"""Reads and writes sketch files, which docs/files.md describes.

A lone sketch is stored as its own bytes, and labelled ones in a container. A Parquet file is left to `sketch_tables`,
which is imported only when it is needed: `--help` imports this module, and Arrow is slow to load.
"""

import io
import json
import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import BinaryIO

from gk_beam.errors import InputError
from gk_beam.files import listing, storage
from gk_beam.files.output import paths
from gk_beam.tables.labels import Label, join_key, key_field

MAGIC = b"GKBUNDLE"
VERSION = 1
_PARQUET_MAGIC = b"PAR1"
_HEADER = struct.Struct("<8sI")  # magic, version
_LENGTHS = struct.Struct("<IQ")  # of a label and its sketch; both are zero after the last entry
_CHECKSUM = struct.Struct("<I")  # CRC-32 of all before it but earlier checksums, so a lost entry shows too


def write_sketches(path: str, entries: Iterable[tuple[Label, bytes]]) -> None:
    """Writes (label, `sketch.to_bytes()`) pairs atomically, holding few at a time in memory."""
    if paths.format_of(path) == "parquet":
        from gk_beam.files.output import sketch_tables

        sketch_tables.write(path, entries)
        return
    entries = iter(entries)
    first = list(islice(entries, 2))
    with storage.atomic_write(path) as file:
        if len(first) == 1 and first[0][0] == Label():
            file.write(first[0][1])
            return
        header = _HEADER.pack(MAGIC, VERSION)
        file.write(header)
        checksum = zlib.crc32(header)
        encoded = ((_encode_label(label), sketch) for label, sketch in chain(first, entries))
        for label_json, sketch in chain(encoded, [(b"", b"")]):
            for part in (_LENGTHS.pack(len(label_json), len(sketch)), label_json, sketch):
                file.write(part)
                checksum = zlib.crc32(part, checksum)
            file.write(_CHECKSUM.pack(checksum))


def _sketch_magic() -> bytes:
    from gk_beam.sketches.stored import frame  # `--help` imports this module, and NumPy is slow to load

    return frame.MAGIC


def are_sketch_files(patterns: Iterable[str]) -> bool:
    """Returns whether the first file that some paths, globs or folders match holds sketches, and not points."""
    from gk_beam.files.output import sketch_tables

    for entry in listing.match(patterns)[:1]:
        with storage.open_file(entry.path) as file:
            if (start := file.read(_HEADER.size)).startswith(_PARQUET_MAGIC):
                return sketch_tables.holds_sketches(file)
            return start.startswith((MAGIC, _sketch_magic()))
    return False


def is_table(path: str) -> bool:
    with storage.open_file(path) as file:
        return file.read(len(_PARQUET_MAGIC)) == _PARQUET_MAGIC


def read_entries(path: str) -> Iterator[tuple[Label, bytes | None]]:
    """Yields a file's (label, bytes) pairs. The bytes are for `DensitySketch.from_bytes`, or a table's null."""
    with storage.open_file(path) as file:
        start = file.read(_HEADER.size)
        if start.startswith(MAGIC):
            yield from _read_container(path, file, start)
        elif start.startswith(_sketch_magic()):
            yield Label(), start + file.read()
        elif start.startswith(_PARQUET_MAGIC):
            from gk_beam.files.output import sketch_tables

            yield from sketch_tables.read_file(path, file)
        else:
            raise InputError(f"{path} is not a sketch file; `gk-beam stats --save` makes one")


def _read_container(path: str, file: BinaryIO, header: bytes) -> Iterator[tuple[Label, bytes]]:
    """Yields a container's entries, and checks each against its checksum.

    Each length is checked against the file's size before it is read, so that a damaged one allocates nothing.
    """
    size = file.seek(0, io.SEEK_END)
    file.seek(len(header))

    def read_exactly(count: int) -> bytes:
        if count > size - file.tell():
            raise InputError(f"{path} is truncated or damaged")
        return file.read(count)

    _, version = _HEADER.unpack(header + read_exactly(_HEADER.size - len(header)))
    if version != VERSION:
        raise InputError(f"{path} has container version {version}, and this gk-beam reads version {VERSION}")
    checksum = zlib.crc32(header)
    while True:
        lengths = read_exactly(_LENGTHS.size)
        label_json, sketch = map(read_exactly, _LENGTHS.unpack(lengths))
        for part in (lengths, label_json, sketch):
            checksum = zlib.crc32(part, checksum)
        if read_exactly(_CHECKSUM.size) != _CHECKSUM.pack(checksum):
            raise InputError(f"{path} is damaged: its checksum does not match")
        if not label_json:
            break
        yield _decode_label(path, label_json), sketch
    if file.tell() != size:
        raise InputError(f"{path} is damaged: it goes on after its last sketch")


def _encode_label(label: Label) -> bytes:
    fields: dict[str, object] = {"key": key_field(label.key, label.key_names)} if label.keyed else {}
    if label.window is not None:
        fields["window"] = [int(bound) for bound in label.window]
    return json.dumps(fields).encode()


def _decode_label(path: str, label_json: bytes) -> Label:
    try:
        fields = json.loads(label_json)
    except (ValueError, RecursionError):
        fields = None
    window: tuple[int, int] | None
    match fields:
        case {"window": [int(start), int(end)]} if start < end:
            window = (start, end)
        case dict() if "window" not in fields:
            window = None
        case _:
            raise InputError(f"{path} is damaged: a label cannot be read")
    key = fields.get("key")
    names, parts = (tuple(key), key.values()) if isinstance(key, dict) and len(key) > 1 else ((), [key])
    if not all(isinstance(part, str | None) for part in parts):
        raise InputError(f"{path} is damaged: a key is not text")
    return Label("key" in fields, join_key(parts), window, names)
