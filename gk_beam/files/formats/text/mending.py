"""Rows of delimited text that a strict parser would lose: those between two stray quotes, and those cut short."""

import csv
from collections.abc import Sequence

import numpy as np

from gk_beam.files.formats.text import decoding, quoting
from gk_beam.tables.table import Column, Kind
from gk_beam.tables.values import cells, numbers

FREED_NOTE = "has stray quotes around whole rows, which were read as rows"
KEPT_NOTE = (
    "has a quoted field with lines in it that look like rows; if its quotes are stray, those rows are not counted"
)


def free_rows(data: bytes, separator: str, columns: Sequence[Column]) -> tuple[bytes, list[str]]:
    """Takes two quotes for ordinary characters if the lines from one to the other are all the table's rows.

    The data's quoting is regular, as `quoting.cut_records` leaves it.
    """
    text = np.frombuffer(data, np.uint8)
    quotes, ends = np.flatnonzero(text == ord('"')), np.flatnonzero((text == ord("\n")) | (text == ord("\r")))
    inside = np.searchsorted(quotes, ends)
    needed = max((i for i, column in enumerate(columns) if column.kind is not Kind.OTHER), default=0)  # separators
    parts, notes, done, reached = [], set(), 0, 0
    for after in np.unique(inside[inside % 2 == 1]).tolist():
        first, last = after - 1, after
        if quotes[first] < reached or last == len(quotes):
            continue
        while first and quotes[first - 1] + 1 == quotes[first]:  # doubled quotes lie within one field
            first -= 2
        while last + 2 < len(quotes) and quotes[last] + 1 == quotes[last + 1]:
            last += 2
        start, reached = decoding.line_start(data, int(quotes[first])), int(quotes[last])
        stop = decoding.next_line(data, reached) or len(data)
        if start < done or data.count(separator.encode(), start, stop) < 2 * needed:
            continue
        lines = [quoting.one_line(line, separator.encode()) for line in data[start:stop].splitlines() if line.strip()]
        rows = [line.count(separator.encode()) >= needed and _is_row(line, separator, columns) for line in lines]
        if rows[0] and rows[-1] and 2 * sum(rows) > len(rows):
            parts += [data[done:start], b"\n".join(lines), b"\n"]
            done = reached = stop
            notes.add(FREED_NOTE)
        elif any(rows[1:-1]):
            notes.add(KEPT_NOTE)
    return b"".join([*parts, data[done:]]) if parts else data, sorted(notes)


def _is_row(line: bytes, separator: str, columns: Sequence[Column]) -> bool:
    try:
        fields = [field.strip() for field in next(csv.reader([line.decode()], delimiter=separator))]
    except csv.Error:
        return False
    if any(fields[len(columns) :]) or any(column.kind is not Kind.OTHER for column in columns[len(fields) :]):
        return False
    data = [field for field, column in zip(fields, columns, strict=False) if column.kind is not Kind.OTHER]
    data = [field for field in data if field.lower() not in numbers.MISSING]
    if all(column.kind is Kind.OTHER for column in columns):
        return len(fields) == len(columns) and any(map(cells.is_datum, fields))
    return bool(data) and all(map(cells.is_datum, data))


def refit(row: str, count: int, separator: str, width: int, least: int) -> str | None:
    """A row of `count` fields as one of `width`, if they differ only by empty cells at the end.

    `least` fields are always there in a whole row.
    """
    if count < width:
        return row + separator * (width - count) if count >= least else None
    for _ in range(count - width):
        row = row.rstrip(" \t".replace(separator, ""))
        cut = row.removesuffix('""')
        if not cut.endswith(separator):
            return None
        row = cut[:-1]
    return row
