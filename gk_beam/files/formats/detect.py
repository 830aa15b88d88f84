"""Detects a file's format. The content decides, and the name is used only where the content leaves a doubt."""

import codecs
import os
import re
from dataclasses import replace

from gk_beam.errors import InputError
from gk_beam.files import listing, storage, versions
from gk_beam.files.formats import compression, unreadable
from gk_beam.files.formats.binary import arrow_ipc, avro, las, npy, npz, parquet, workbook
from gk_beam.files.formats.gis import layers, staging
from gk_beam.files.formats.source import ColumnHints, FileSource, FormatOptions
from gk_beam.files.formats.text import decoding, delimited, json_document, json_lines

_MAGIC_BYTES = 1 << 10  # enough to tell UTF-16 by its zeros
_JSON_START = re.compile(rb'\s*(?:(?://|```)[^\r\n]*[\r\n]\s*)*\x1e?(?:\{\s*["}]|\[\s*[-\d\[\]{])')
# An array of rows, an indented value, or one line with an array of objects in it.
_DOCUMENT_START = re.compile(rb"\s*(?:\[\s*[\[{]|[\[{] *[\r\n]|\{[^\[\r\n]*\[\{(?=[^\r\n]*(?:[\r\n]\s*)?\Z))")
_LINE_SUFFIXES = (".jsonl", ".ndjson", ".geojsonl", ".geojsons")
_POINT_CLOUD_SUFFIXES = (".xyz", ".pts", ".asc", ".xyzi", ".xyzn", ".xyzrgb", ".pcd")
_BINARY = {"parquet": parquet, "npy": npy, "arrow": arrow_ipc, "las": las, "avro": avro}


def inspect(file: listing.FileEntry, options: FormatOptions, hints: ColumnHints) -> FileSource:
    """Returns a file's source. Its path is absolute: workers may run elsewhere."""
    with compression.wrap_errors(file.path):
        recorded = tuple(map(versions.record_version, [file, *listing.find_sidecars(file.path)]))
        with versions.explain_errors(recorded):
            sidecars = {os.path.splitext(version.path)[1].lower(): version.path for version in recorded[1:]}
            source = _inspect(recorded[0].path, file.path, recorded[0].size, sidecars, options, hints)
    return replace(source, versions=recorded)


def _inspect(
    path: str, name: str, size: int, sidecars: dict[str, str], options: FormatOptions, hints: ColumnHints
) -> FileSource:
    """Tries archives, then binary formats, then text.

    A binary format's magic counts only if a zero byte is near, since a text header may start with the same letters.
    """
    file_format, inner_name = options.format, name
    with storage.open_file(path) as stored:
        start = stored.read(_MAGIC_BYTES)
    if start.startswith(compression.ZIP_MAGIC) or file_format in ("xlsx", "npz"):
        with compression.open_archive(path) as archive:
            members = archive.namelist()
            if file_format == "xlsx" or "xl/workbook.xml" in members:
                return workbook.inspect(archive, path, name, size, options, hints)
            all_arrays = members and all(member.endswith(".npy") for member in members)
            if file_format == "npz" or (not file_format and all_arrays):
                return npz.inspect(archive, path, name, size, hints)
            if file_format in (None, *staging.MAGICS) and (maps := staging.find_in_archive(archive, path)):
                layer = layers.inspect(maps, path, name, size, options)
                return replace(layer, notes=layer.notes + staging.describe_other_tables(archive))
            inner_name = compression.find_table(archive)
    with compression.open_decompressed(path) as (stream, stored):
        compressed = stream is not stored
        start = stream.read(_MAGIC_BYTES) if compressed else start
    suffix = os.path.splitext(compression.strip_suffix(inner_name.lower()))[1]
    if not file_format:
        is_binary = b"\0" in start or start.startswith((avro.MAGIC, npy.MAGIC))
        by_magic = (key for key, module in _BINARY.items() if start.startswith(module.MAGIC) and is_binary)
        file_format = next(by_magic, None) or staging.find_format(start, suffix)
    encoding = decoding.find_encoding(start, options.encoding)
    if not file_format or (file_format == "npy" and not start.startswith(npy.MAGIC)):
        unreadable.refuse_convertible_format(name, start, f".{file_format}" if file_format else suffix, encoding)
    file_format = file_format or next((key for key, module in _BINARY.items() if suffix in module.SUFFIXES), None)
    if file_format in staging.MAGICS:
        file = staging.MapFile(file_format, {f".{file_format}": path} | sidecars)
        return layers.inspect([file], path, name, size, options)
    if file_format in _BINARY:
        source: FileSource = _BINARY[file_format].inspect(path, name, size, hints)
        return source
    unreadable.refuse_known_format(name, start)
    text = decoding.TextFile(path, name, encoding, compressed)
    file_format = file_format or _detect_text_format(text, suffix)
    if file_format == "jsonl":
        return json_lines.inspect(text, size)
    if file_format == "json":
        return json_document.inspect(text, size, options, hints)
    return delimited.inspect(text, size, options, hints.names, xyz=file_format == "xyz")


def _detect_text_format(text: decoding.TextFile, suffix: str) -> str:
    """Returns "csv", "xyz", "json" or "jsonl" for a text file, from its suffix and its first lines."""
    head = text.window(0, decoding.HEAD_BYTES).removeprefix(codecs.BOM_UTF8)
    if 0 in head and head.count(0) > head.count(b"\n"):  # fixed-width exports leave the odd zero in text
        raise InputError(f"{text.name} starts with {head[:12]!r}, and is in no known --format or --encoding")
    if suffix in _LINE_SUFFIXES:
        return "json" if _DOCUMENT_START.match(head) else "jsonl"
    if suffix in (".csv", ".tsv") or not (suffix in (".json", ".geojson") or _JSON_START.match(head)):
        return "xyz" if suffix in _POINT_CLOUD_SUFFIXES else "csv"
    if _DOCUMENT_START.match(head):
        return "json"
    lines = list(json_lines.parse_lines(decoding.cut_lines(head, len(head) < decoding.HEAD_BYTES)[0], text.name))
    rows = [line for line in lines if isinstance(line, dict | list)]
    if any(isinstance(row, dict) and row.get("type") == "FeatureCollection" for row in rows):
        return "json"
    return "jsonl" if len(rows) > max(len(lines) / 2, 1) else "json"
