"""Repairs rows of delimited text that a strict parser would lose: those between stray quotes, and those cut short."""

import csv
from collections.abc import Sequence

import numpy as np

from gk_beam.files.formats.text import decoding, quoting
from gk_beam.tables.table import Column, ColumnKind
from gk_beam.tables.values import inference, numbers

_REPAIRED_NOTE = (
    "has stray quotes around whole rows, which were read as rows; give --quotes strict if they are one quoted field, "
    "or --quotes stray if every line is a row"
)
_DOUBTFUL_NOTE = (
    "has a quoted field with lines in it that look like rows, and they are not counted; give --quotes stray if every "
    "line is a row, or --quotes strict if the field is right"
)


def repair_stray_quotes(data: bytes, separator: str, columns: Sequence[Column]) -> tuple[bytes, list[str]]:
    """Treats two quotes as ordinary characters if the lines from one to the other look like the table's rows.

    The data's quoting must be regular, as `quoting.cut_records` leaves it. A line end is then inside a quoted field if
    an odd number of quotes come before it. Returns the data, and notes for the user.
    """
    quotes, mark = quoting.find_quotes(data), separator.encode()
    quotes_before = np.searchsorted(quotes, decoding.line_ends(data))
    min_separators = max((i for i, column in enumerate(columns) if column.kind is not ColumnKind.OTHER), default=0)
    parts, notes, copied_to, scanned_to = [], set(), 0, 0
    for closing in np.unique(quotes_before[quotes_before % 2 == 1]).tolist():
        first, last = closing - 1, closing
        if quotes[first] < scanned_to or last == len(quotes):
            continue
        while first and quotes[first - 1] + 1 == quotes[first]:  # doubled quotes lie within one field
            first -= 2
        while last + 2 < len(quotes) and quotes[last] + 1 == quotes[last + 1]:
            last += 2
        start, scanned_to = decoding.line_start(data, int(quotes[first])), int(quotes[last])
        stop = decoding.next_line(data, scanned_to) or len(data)
        if start < copied_to or data.count(mark, start, stop) < 2 * min_separators:
            continue
        repaired = quoting.repair_lines(data[start:stop], mark)
        lines = [line for line in repaired.splitlines() if line.strip()]
        are_rows = [line.count(mark) >= min_separators and _is_row(line, separator, columns) for line in lines]
        if are_rows[0] and are_rows[-1] and 2 * sum(are_rows) > len(are_rows):
            parts += [data[copied_to:start], repaired]
            copied_to = scanned_to = stop
            notes.add(_REPAIRED_NOTE)
        elif any(are_rows[1:-1]):
            notes.add(_DOUBTFUL_NOTE)
    return b"".join([*parts, data[copied_to:]]) if parts else data, sorted(notes)


def _is_row(line: bytes, separator: str, columns: Sequence[Column]) -> bool:
    """Returns whether a line fits the columns, with data wherever a column holds numbers, vectors or geometry."""
    try:
        fields = [field.strip() for field in next(csv.reader([line.decode()], delimiter=separator))]
    except csv.Error:
        return False
    if any(fields[len(columns) :]) or any(column.kind is not ColumnKind.OTHER for column in columns[len(fields) :]):
        return False
    data = [field for field, column in zip(fields, columns, strict=False) if column.kind is not ColumnKind.OTHER]
    data = [field for field in data if field.lower() not in numbers.NULL_VALUES]
    if all(column.kind is ColumnKind.OTHER for column in columns):
        return len(fields) == len(columns) and any(map(inference.looks_like_data, fields))
    return bool(data) and all(map(inference.looks_like_data, data))


def fit_width(row: str, count: int, separator: str, width: int, min_fields: int) -> str | None:
    """Pads or trims a row of `count` fields to `width`, or returns None if they differ by more than empty last fields.

    A row with fewer than `min_fields` is damaged, and is not padded.
    """
    if count < width:
        return row + separator * (width - count) if count >= min_fields else None
    for _ in range(count - width):
        row = row.rstrip(" \t".replace(separator, ""))
        cut = row.removesuffix('""')
        if not cut.endswith(separator):
            return None
        row = cut[:-1]
    return row
