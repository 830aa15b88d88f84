"""Which format a file is in. Its content decides; its name only settles a doubt."""

import codecs
import os
import re
from collections.abc import Collection

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.formats import npy, parquet
from gk_beam.files.formats.source import FormatOptions, Source
from gk_beam.files.formats.text import delimited, json_document, json_lines, streams

_MAGIC_BYTES = 1 << 10  # enough to tell UTF-16 by its zeros
_COMPRESSED = re.compile(r"\.(gz|gzip|bz2|xz|zst)$")
_JSON_START = re.compile(rb'\s*(?:(?://|```)[^\r\n]*\s+)*\x1e?(?:\{\s*["}]|\[\s*[-\d\[\]{])')
# An array of rows, an indented value, or one line with an array of objects in it.
_DOCUMENT_START = re.compile(rb"\s*(?:\[\s*[\[{]|[\[{] *[\r\n]|\{[^\[\r\n]*\[\{(?=[^\r\n]*\s*\Z))")
_LINE_SUFFIXES = (".jsonl", ".ndjson", ".geojsonl", ".geojsons")
_UNREADABLE = {
    b"PK\x03\x04": "a zip archive (such as .xlsx or .npz); unpack it, or save it as CSV or .npy",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"ARROW1": "an Arrow file; save it as Parquet",
    b"GKBUNDLE": "a file of sketches; `gk-beam merge` reads those",
}


def inspect(file: storage.File, options: FormatOptions, hints: Collection[str] = ()) -> Source:
    name = file.path
    # Workers may run in another folder.
    path = os.path.abspath(name) if storage.is_local(name) else name
    suffix = os.path.splitext(_COMPRESSED.sub("", name.lower()))[1]
    with streams.naming(name):
        with streams.open_plain(path) as (plain, stored):
            start, compressed = plain.read(_MAGIC_BYTES), plain is not stored
        chosen = options.format
        if chosen == "parquet" or (not chosen and (suffix == ".parquet" or _is_parquet(start))):
            return parquet.inspect(path, name, file.size)
        if chosen == "npy" or (not chosen and (suffix == ".npy" or start.startswith(npy.MAGIC))):
            return npy.inspect(path, name, file.size)
        for magic, what in _UNREADABLE.items():
            if start.startswith(magic):
                raise InputError(f"{name} is {what}")
        text = streams.Text(path, name, streams.find_encoding(start, options.encoding), compressed)
        chosen = chosen or _text_format(text, suffix)
        if chosen == "jsonl":
            return json_lines.inspect(text, file.size)
        if chosen == "json":
            return json_document.inspect(text, file.size)
        return delimited.inspect(text, file.size, options, hints, xyz=chosen == "xyz")


def _is_parquet(start: bytes) -> bool:
    # A header of text may start with the same letters.
    return start.startswith(parquet.MAGIC) and b"\0" in start


def _text_format(text: streams.Text, suffix: str) -> str:
    head = text.window(0, streams.HEAD_BYTES).removeprefix(codecs.BOM_UTF8)
    if 0 in head and head.count(0) > head.count(b"\n"):  # fixed-width exports leave the odd zero in text
        raise InputError(f"{text.name} is not Parquet, .npy, or text in a known encoding")
    if suffix in _LINE_SUFFIXES:
        return "json" if _DOCUMENT_START.match(head) else "jsonl"
    if suffix in (".csv", ".tsv") or not (suffix in (".json", ".geojson") or _JSON_START.match(head)):
        return "xyz" if suffix == ".xyz" else "csv"
    if _DOCUMENT_START.match(head):
        return "json"
    lines = list(json_lines.values(streams.cut_lines(head, len(head) < streams.HEAD_BYTES)[0], text.name))
    rows = [line for line in lines if isinstance(line, dict | list)]
    if any(isinstance(row, dict) and row.get("type") == "FeatureCollection" for row in rows):
        return "json"
    return "jsonl" if len(rows) > max(len(lines) / 2, 1) else "json"
