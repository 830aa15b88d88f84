"""Finding where records end in delimited text that has quotes.

A field is quoted if it starts with a quote, doubles every quote inside, and ends with one. Any other quote is an
ordinary character. Arrow alone would let one stray quote swallow the rows after it without a word.
"""

import re

import numpy as np

from gk_beam.files.formats.text import decoding

_QUOTE = ord('"')
_QUOTE_RUNS = re.compile(rb'"+')


def cut_records(data: bytes, is_last: bool, separator: bytes) -> tuple[bytes, bytes]:
    """Parts data into whole records, with their quoting made regular, and the rest."""
    if b'"' not in data:
        return decoding.cut_lines(data, is_last)
    end = _regular_end(data, is_last, separator)
    if end is not None:
        return data[:end], data[end:]
    return _repair(data, is_last, separator)


def one_line(line: bytes, separator: bytes) -> bytes:
    """A line that is a record by itself, with its quoting made regular."""
    return _repair(line, True, separator)[0] if b'"' in line else line


def _regular_end(data: bytes, is_last: bool, separator: bytes) -> int | None:
    """The end of the last whole record, if quotes open and close only at the edges of fields."""
    end = len(data) if is_last else decoding.line_start(data, len(data))
    text = np.frombuffer(b"\n" + data[:end] + b"\n", np.uint8)
    quotes = np.flatnonzero(text == _QUOTE)
    edge = np.zeros(256, bool)
    edge[list(b'\r\n"' + separator)] = True
    if not (edge[text[quotes[0::2] - 1]].all() and edge[text[quotes[1::2] + 1]].all()):
        return None
    if len(quotes) % 2 and is_last:
        return None
    inside = len(quotes)
    while inside % 2:
        end = decoding.line_start(data, int(quotes[inside - 1]) - 1)
        inside = int(np.searchsorted(quotes, end, side="right"))
    return end if len(data) - end <= decoding.MAX_LINE_BYTES else None


def _repair(data: bytes, is_last: bool, separator: bytes) -> tuple[bytes, bytes]:
    edges = re.escape(separator) + rb"\r\n"
    pad = b"" if separator == b" " else b" *"
    fields = re.compile(
        rb'(?<![^%b])(?:%b("[^"]*(?:""[^"]*)*")%b(?![^%b])|[^%b"]*"[^%b]*)' % (edges, pad, pad, edges, edges, edges)
    )
    # A quote that opens near the end may close in data not read yet.
    end = len(data) if is_last else decoding.line_start(data, max(len(data) - decoding.MAX_LINE_BYTES, 0))
    parts, done = [], 0
    for found in fields.finditer(data):
        if found.start() >= end:
            break
        parts += [data[done : found.start()], found[1] or b'"%b"' % found[0].replace(b'"', b'""')]
        done = found.end()
        if done > end:
            following = decoding.next_line(data, done)
            if following is None and not is_last:
                return b"", data
            end = following or len(data)
    return b"".join([*parts, data[done:end]]), data[end:]


def safe_boundary(window: bytes, separator: bytes) -> int | None:
    """A line start that cannot be inside a quoted field, whatever came before the window.

    From inside one, the next odd run of quotes closes it, and so is followed by the end of a field.
    """
    closing = re.compile(rb" *(?:[%b\r\n]|\Z)" % re.escape(separator))
    place = decoding.next_line(window, 0)
    while place is not None and place <= decoding.HEAD_BYTES:
        # The same distance from every line, so that two windows agree about a line that both hold.
        runs = _QUOTE_RUNS.finditer(window, place, place + decoding.MAX_LINE_BYTES)
        odd = next((run for run in runs if len(run[0]) % 2), None)
        if odd is None or not closing.match(window, odd.end()):
            return place
        place = decoding.next_line(window, odd.end())
    return None
