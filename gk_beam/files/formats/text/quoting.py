"""Finds where records end in delimited text that has quotes.

A field is quoted if it starts with a quote, doubles every quote inside, and ends with one. Any other quote is an
ordinary character, and quoting is called regular if there is no such quote. Arrow alone would let one stray quote
swallow the rows after it, with no error.
"""

import re

import numpy as np
from numpy.typing import NDArray

from gk_beam.files.formats.text import decoding

_QUOTE = ord('"')
_QUOTE_RUNS = re.compile(rb'"+')


def cut_records(data: bytes, is_last: bool, separator: bytes) -> tuple[bytes, bytes]:
    """Divides data into whole records, with their quoting made regular, and the rest."""
    if b'"' not in data:
        return decoding.cut_lines(data, is_last)
    end = _regular_end(data, is_last, separator)
    return _repair(data, is_last, separator) if end is None else (data[:end], data[end:])


def repair_lines(data: bytes, separator: bytes) -> bytes:
    """Makes the quoting regular in lines that are each a record."""
    return b"".join(_repair(line, True, separator)[0] if b'"' in line else line for line in data.splitlines(True))


def find_quotes(data: bytes) -> NDArray[np.intp]:
    """Returns the offset of every quote. If quoting is regular, an offset after an odd number of them is in a field."""
    return np.flatnonzero(np.frombuffer(data, np.uint8) == _QUOTE)


def original_records(records: bytes, original: bytes, line_end: bytes) -> list[bytes]:
    """Returns each record that is not empty as the file has it, with its line end.

    Args:
        records: Whole records with regular quoting, in which to find where each one ends.
        original: Starts with the same records before they were rewritten, which changed no line end.
        line_end: Ends a record whose own line end is missing, or may go on past the data.
    """
    ends, original_ends = decoding.line_ends(records), decoding.line_ends(original)
    last_lines = np.flatnonzero(np.searchsorted(find_quotes(records), ends) % 2 == 0)
    is_filled = np.diff(np.r_[-1, ends[last_lines], len(records)]) > 1
    edges = np.r_[-1, original_ends[last_lines], len(original)]
    starts, stops = edges[:-1][is_filled] + 1, edges[1:][is_filled]
    endings = {b"\r\n": b"\r\n", b"\r": line_end, b"": line_end}
    return [
        original[start:stop] + endings.get(original[stop : stop + 2], original[stop : stop + 1])
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True)
    ]


def _regular_end(data: bytes, is_last: bool, separator: bytes) -> int | None:
    """Returns the end of the last whole record, or None unless quotes open and close only at the edges of fields."""
    end = len(data) if is_last else decoding.line_start(data, len(data))
    text = np.frombuffer(b"\n" + data[:end] + b"\n", np.uint8)
    quotes = np.flatnonzero(text == _QUOTE)
    is_edge = np.zeros(256, bool)
    is_edge[list(b'\r\n"' + separator)] = True
    if not (is_edge[text[quotes[0::2] - 1]].all() and is_edge[text[quotes[1::2] + 1]].all()):
        return None
    if len(quotes) % 2 and is_last:
        return None
    quotes_before = len(quotes)
    while quotes_before % 2:
        end = decoding.line_start(data, int(quotes[quotes_before - 1]) - 1)
        quotes_before = int(np.searchsorted(quotes, end, side="right"))
    return end if len(data) - end <= decoding.MAX_LINE_BYTES else None


def _repair(data: bytes, is_last: bool, separator: bytes) -> tuple[bytes, bytes]:
    """Does the work of `cut_records` field by field, and quotes each field that holds a stray quote.

    The end of the data is left for the next call, since a quote that opens there may close in data not yet read.
    """
    edges = re.escape(separator) + rb"\r\n"
    pad = b"" if separator == b" " else b" *"
    quoted = rb'%b("[^"]*(?:""[^"]*)*")%b(?![^%b])' % (pad, pad, edges)
    stray = rb'[^%b"]*"[^%b]*' % (edges, edges)
    fields = re.compile(rb"(?<![^%b])(?:%b|%b)" % (edges, quoted, stray))
    end = len(data) if is_last else decoding.line_start(data, max(len(data) - decoding.MAX_LINE_BYTES, 0))
    parts, copied_to = [], 0
    for field in fields.finditer(data):
        if field.start() >= end:
            break
        parts += [data[copied_to : field.start()], field[1] or b'"%b"' % field[0].replace(b'"', b'""')]
        copied_to = field.end()
        if copied_to > end:
            following = decoding.next_line(data, copied_to)
            if following is None and not is_last:
                return b"", data
            end = following or len(data)
    return b"".join([*parts, data[copied_to:end]]), data[end:]


def safe_boundary(window: bytes, separator: bytes) -> int | None:
    """Returns a line start that cannot be inside a quoted field, whatever came before the window; or None.

    From inside such a field, the next odd run of quotes closes it, and so is followed by the end of a field. The search
    looks the same distance ahead from every line, so that two windows agree about a line that both hold.
    """
    closing = re.compile(rb" *(?:[%b\r\n]|\Z)" % re.escape(separator))
    offset = decoding.next_line(window, 0)
    while offset is not None and offset <= decoding.HEAD_BYTES:
        runs = _QUOTE_RUNS.finditer(window, offset, offset + decoding.MAX_LINE_BYTES)
        odd = next((run for run in runs if len(run[0]) % 2), None)
        if odd is None or not closing.match(window, odd.end()):
            return offset
        offset = decoding.next_line(window, odd.end())
    return None
