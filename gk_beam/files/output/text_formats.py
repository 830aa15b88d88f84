"""Formats tables as text: delimited lines, JSON objects, and the guard against formulas."""

import json
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.tables import text_columns
from gk_beam.tables.values import layouts, numbers

_BATCH_BYTES = 8 << 20  # of Arrow data, formatted as text at a time
_FORMULA = r"^(?:[\s\p{Z}]*[=+\-@]|[\t\r])"
_NEGATIVE_NUMBER = r"^ *-[0-9.,]*[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?$"


def find_formulas(text: pa.Array) -> pa.Array:
    """Returns a mask of the text that a spreadsheet would run as a formula."""
    return pc.and_not(pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _NEGATIVE_NUMBER))


def guard_formulas(text: pa.Array) -> pa.Array:
    """Puts an apostrophe before text that starts like a formula."""
    is_formula = find_formulas(text)
    return pc.if_else(is_formula, pc.binary_join_element_wise("'", text, ""), text) if is_formula.true_count else text


def delimited_lines(table: pa.Table, separator: str, line_end: str, *, guard: bool) -> Iterator[bytes]:
    """Yields a table's rows as delimited text. A null is an empty field, and typed text that is empty is quoted."""
    for batch in _small_batches(table):
        fields = []
        for field, column in zip(batch.schema, map(layouts.to_plain, batch.columns, batch.schema), strict=True):
            text, is_text = text_columns.to_text(column), numbers.is_text(column.type)
            text = _quote(guard_formulas(text) if guard and is_text else text, separator)
            if is_text and not text_columns.text_format(field):
                text = pc.if_else(pc.equal(text, ""), '""', text)
            fields.append(text.fill_null(""))
        yield _join(pc.binary_join_element_wise(*fields, separator), line_end) + line_end.encode()


def json_objects(table: pa.Table) -> Iterator[list[bytes]]:
    """Yields a table's rows as objects, in batches. In a column of JSON text, a null is a member that is absent."""
    for batch in _small_batches(table):
        members = []
        for field, column in zip(batch.schema, batch.columns, strict=True):
            column = layouts.to_plain(column, field)
            values = numbers.to_python(column.cast(pa.string()) if column.type == pa.time64("ns") else column)
            if text_columns.text_format(field) != text_columns.JSON:
                values = [json.dumps(text_columns.to_jsonable(value)) for value in values]
            name = json.dumps(field.name)
            members.append([f"{name}: {value}" if value else None for value in values])
        yield [f"{{{', '.join(filter(None, row))}}}".encode() for row in zip(*members, strict=True)]


def _small_batches(table: pa.Table) -> Iterator[pa.RecordBatch]:
    """Cuts a table into batches that are not empty, and whose text is small enough to hold."""
    rows = max(int(len(table) * min(_BATCH_BYTES / max(table.get_total_buffer_size(), 1), 1)), 1)
    return filter(len, table.to_batches(rows))


def _join(text: pa.Array, separator: str) -> bytes:
    """Returns all the values, of which none is null, as one run of UTF-8."""
    return bytes(pc.binary_join(pa.ListArray.from_arrays([0, len(text)], text), separator)[0].as_buffer())


def _quote(text: pa.Array, separator: str) -> pa.Array:
    """Quotes the values that hold a separator, a quote or a line end."""
    data = _join(text.fill_null(""), "")  # far quicker to search than each value, and most columns need no quotes
    if not any(special in data for special in f'{separator}"\r\n'.encode()):
        return text
    needs_quotes = pc.match_substring_regex(text, f'[{separator}"\r\n]')
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(needs_quotes, quoted, text)
