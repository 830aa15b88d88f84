"""Sniffs how a delimited file was saved, from its first lines: its separator, header, columns and decimal marks."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

from gk_beam.files.formats.source import FormatOptions
from gk_beam.files.formats.text import decoding
from gk_beam.tables.names import fold_name
from gk_beam.tables.table import MAX_COLUMNS, Column, ColumnKind, check_width, most_common, numbered_names
from gk_beam.tables.values import inference, numbers, vectors

WHITESPACE = " "  # stands for any run of spaces and tabs
SINGLE_COLUMN = "\x1f"  # a separator that text does not hold
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)  # in a tie, the first is the least likely to be there by chance
_SAMPLE_ROWS = 200  # enough to outweigh any title, and quick for thousands of files
_SAMPLE_FIELDS = 20_000  # the same for a file of wide vectors
MIN_ROWS = 12  # the fewest rows to sample, however wide they are
_MIN_ROW_SHARE = 0.9  # of the lines between two quotes; some may have quoted separators of their own
_COMMENT = re.compile(r"\s*(?:#|//|%|```)+\s*")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)  # Excel's hint
_WRAPPED_NUMBERS = re.compile(r"(?s)(?:[\w.]{1,12}\(\s*)?[\[{](?=\D*\d+\D+\d+\D+\d).*[\])}]")
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n|\Z)")


@dataclass(frozen=True)
class Dialect:
    """What `sniff` found out about a file."""

    separator: str
    columns: tuple[Column, ...]
    named: bool  # whether it has a header
    start: int  # the offset of the first line below the header
    notes: tuple[str, ...]
    min_fields: int = 0  # a row may leave out the empty fields after this many
    unnamed: tuple[int, ...] = ()  # the columns that the header lacks, which must be empty
    sample: tuple[tuple[str, ...], ...] = ()  # the sampled rows that have every field


@dataclass(frozen=True)
class _Record:
    """One parsed record of the sample, with its character offsets."""

    start: int
    end: int
    fields: tuple[str, ...]
    added: int = 0  # empty fields that were added at its end

    @cached_property
    def numeric(self) -> set[int]:
        """The positions of the fields that look like data: numbers, vectors, geometry or angles."""
        return {i for i, text in enumerate(self.fields) if inference.looks_like_data(text) or self._is_wrapped(text)}

    def _is_wrapped(self, text: str) -> bool:
        """Returns whether a field is several numbers in some wrapping. Bare numbers that fill a line are its fields."""
        if text[-1:].isdigit():
            return len(self.fields) > 1 and vectors.is_joined(text)
        return text.endswith(("]", ")", "}")) and bool(_WRAPPED_NUMBERS.fullmatch(text))

    @cached_property
    def filled(self) -> set[int]:
        """The positions of the fields that are not missing."""
        return {i for i, text in enumerate(self.fields) if text.lower() not in numbers.NULL_VALUES}

    @property
    def comment(self) -> bool:
        """Whether the record is a comment. "#f00,1,2" is not: it is data that starts with a colour."""
        mark = _COMMENT.match(self.fields[0])
        return mark is not None and (not self.numeric or mark.end() == len(self.fields[0]) or mark[0].endswith(" "))


def sniff(head: bytes, name: str, options: FormatOptions, hints: Collection[str]) -> Dialect:
    """Returns the dialect of a file whose first whole lines are `head`.

    `hints` are the column names that the user gave, which help to find the separator and the header. Bytes that are not
    UTF-8 are decoded as one character each, so that offsets can be turned back into bytes.
    """
    text = head.decode(errors="surrogateescape")
    start = int(text.startswith("\ufeff"))
    start += sum(len(line[0]) for line in islice(_LINE.finditer(text, start), min(options.skip_lines, len(text))))
    _check_width(text, start, name)
    folded = {fold_name(hint) for hint in hints}
    separator = options.separator
    first_line = next(_LINE.finditer(text, start))[0]
    if declared := _SEPARATOR_LINE.fullmatch(first_line.rstrip("\r\n")):
        separator, start = separator or declared[1], start + len(first_line)
    if folded == {fold_name(first_line.strip().strip('"'))}:  # a lone column, whose texts may have any separator
        separator = separator or SINGLE_COLUMN
    separator = separator or _choose_separator(text, start, folded)
    rows = _parse(text, start, separator)
    if not rows:
        return Dialect(separator, (), False, len(head), ())

    rows = _equalize_widths(rows, separator)
    header, first = _find_header(rows, options.header, folded)
    data = rows[first:]
    width = _common_width(data) if data else len(rows[-1].fields)
    notes = []
    if header is None and options.header is None and first:
        header = _commented_header(text, rows[first - 1], separator, width)
    names = _column_names(header, data, width) if header else numbered_names(width)
    top = header or rows[first]
    if separator == SINGLE_COLUMN and any(row.numeric and set(row.fields[0]) & {",", " "} for row in data):
        notes.append("was read as one column of numbers; give --separator if it has more")
    if title_lines := sum(row.start < top.start and not row.comment for row in rows):
        notes.append(f"has {title_lines} {'lines' if title_lines > 1 else 'line'} above its table, taken for a title")
    offset = len(text[: header.end if header else top.start].encode(errors="surrogateescape"))
    if not data:
        return Dialect(separator, (), True, offset, ())
    full_rows = [row for row in data if len(row.fields) == len(names)]
    columns = _describe_columns(names, full_rows, separator, options.decimal)
    unnamed = tuple(range(len(names) - header.added, len(names))) if header else ()
    # A row that stops short of a number which the others always have is damaged.
    numeric = [i for i, column in enumerate(columns) if column.kind is not ColumnKind.OTHER]
    always_filled = [i for i in numeric if all(row.fields[i] for row in full_rows)]
    min_fields = len(columns) if separator == WHITESPACE or not always_filled else always_filled[-1] + 1
    sample = tuple(row.fields for row in full_rows)
    return Dialect(separator, columns, header is not None, offset, tuple(notes), min_fields, unnamed, sample)


def _check_width(text: str, start: int, name: str) -> None:
    """Refuses a table of very many columns before any of them is parsed.

    A long field of text has many spaces and commas too, but neither the same number in each row, nor only numbers.
    """
    lines = [match[0] for match in islice(_LINE.finditer(text, start), MIN_ROWS)]
    for mark in _SEPARATORS if any(len(line) > MAX_COLUMNS for line in lines) else ():
        rows = [line.strip().split(None if mark == WHITESPACE else mark) for line in lines]
        counts = [len(row) for row in rows]
        for row in rows:
            is_numbers = all(numbers.decimal_marks(text.strip('" ')) for text in row[1:MIN_ROWS])
            if is_numbers or (counts.count(len(row)) > 1 and len(row) == counts[0]):
                check_width(name, len(row))


def _equalize_widths(rows: list[_Record], separator: str) -> list[_Record]:
    """Pads or trims rows to one width, where they differ only by empty fields at their ends.

    Some writers leave those out, and then only the header and a few rows have the full width.
    """
    data = [row for row in _data_rows(rows) if row.numeric]
    if not data or separator in (WHITESPACE, SINGLE_COLUMN):
        return rows

    def used_fields(row: _Record) -> int:
        return max(i for i, text in enumerate(row.fields) if text) + 1

    min_fields = most_common(sorted(used_fields(row) for row in rows if row.numeric))
    lengths = {len(row.fields) for row in rows if row.numeric}
    header_widths = [len(row.fields) for row in rows if not (row.numeric or row.comment) and len(row.fields) in lengths]
    width = max([most_common([len(row.fields) for row in data]), *header_widths[:1]])
    return [
        replace(row, fields=(*row.fields, *[""] * width)[:width], added=max(width - len(row.fields), 0))
        if min_fields <= len(row.fields) != width and used_fields(row) <= width and not row.comment
        else row
        for row in rows
    ]


def _parse(text: str, start: int, separator: str, stop: int | None = None) -> list[_Record]:
    """Parses the first rows that are not blank, with the quoting rules of quoting.py. The csv module gives no offsets.

    It stops after about _SAMPLE_ROWS rows, or _SAMPLE_FIELDS fields if rows are wide.
    """
    if separator == WHITESPACE:
        field = re.compile(r'[ \t]*(?:"([^"]*(?:""[^"]*)*)"|([^ \t\r\n]*))(?:[ \t]*(\r\n|\r|\n|\Z)|[ \t]+)')
    else:
        mark = re.escape(separator)
        field = re.compile(rf'(?: *"([^"]*(?:""[^"]*)*)" *|([^{mark}\r\n]*))(?:(\r\n|\r|\n|\Z)|{mark})')
    rows: list[_Record] = []
    fields: list[str] = []
    cost = 0
    for match in field.finditer(text, start, len(text) if stop is None else stop):
        fields.append((match[2] if match[1] is None else match[1].replace('""', '"')).strip())
        if match[3] is None:
            continue
        width = len(rows[-1].fields) if rows and stop is None else 0
        if width and (lines := _split_stray_quoted(text, start, match.end(), separator, width)):
            rows += [row for line in lines for row in _parse(text, line.start(), separator, line.end())]
            cost += len(lines) * _SAMPLE_FIELDS // _SAMPLE_ROWS
        elif any(fields):
            rows.append(_Record(start, match.end(), tuple(fields)))
            if not rows[-1].comment:
                cost += max(len(fields), _SAMPLE_FIELDS // _SAMPLE_ROWS)
        fields, start = [], match.end()
        if cost >= _SAMPLE_FIELDS and len(rows) >= MIN_ROWS:
            break
    return rows


def _split_stray_quoted(text: str, start: int, end: int, separator: str, width: int) -> list[re.Match[str]]:
    """Returns the lines of a record that is more likely several rows between stray quotes, and otherwise none.

    This only shapes the sample. When the file is read, row_repair.py decides.
    """
    lines = [line for line in islice(_LINE.finditer(text, start, end), _SAMPLE_ROWS) if line[0].strip()]
    full_width = sum(line[0].count(separator) == width - 1 > 0 for line in lines)
    return lines if len(lines) > 1 and full_width > _MIN_ROW_SHARE * len(lines) else []


def _data_rows(rows: Sequence[_Record]) -> Sequence[_Record]:
    """Returns the rows that are most surely data: the later half, without comments."""
    rows = [row for row in rows if not row.comment] or rows
    return rows[len(rows) // 2 :]


def _common_width(rows: Sequence[_Record]) -> int:
    """Returns the commonest width of the data rows. In a tie the top rows win, as they hold the header."""
    return most_common([len(row.fields) for row in rows if not row.comment and row.numeric] or [len(rows[0].fields)])


def _choose_separator(text: str, start: int, hints: set[str]) -> str:
    """Returns the separator that gives rows of one width, with numbers in them, under a row of names.

    "1,5" and "1 234" are two numbers each unless a header says otherwise, so a single column loses ties.
    """

    def score(separator: str) -> float:
        rows = _parse(text, start, separator)
        if not rows:
            return 0
        body, width = _data_rows(rows), _common_width(rows)
        full_rows = [row for row in body if len(row.fields) == width]
        if not full_rows or (width == 1) != (separator == SINGLE_COLUMN):
            return 0
        if separator == SINGLE_COLUMN and any(_has_fields(row, text) for row in rows):
            return 0
        numeric_share = sum(len(row.numeric) for row in full_rows) / max(sum(len(row.filled) for row in full_rows), 1)
        has_header = any(len(row.fields) == width and not row.numeric and not row.comment for row in rows[: -len(body)])
        top_rows = [row for row in rows[:MIN_ROWS] if len(row.fields) == width and not row.numeric] if hints else []
        matches_hints = any(hints <= set(map(fold_name, row.fields)) for row in top_rows)
        evidence = 1 + numeric_share + has_header if numeric_share else 0.5
        return len(full_rows) / len(body) * (evidence + 2 * matches_hints)

    present = [mark for mark in _SEPARATORS if mark in text or (mark == WHITESPACE and "\t" in text)]
    return max([*present, SINGLE_COLUMN], key=score)


def _has_fields(row: _Record, text: str) -> bool:
    """Returns whether a line that was read as one field has commas which no quote, bracket or number explains."""
    field = row.fields[0]
    if "," not in field or row.comment:
        return False
    return not row.numeric or not (numbers.decimal_marks(field) or field[-1] in ")]}" or text[row.start] == '"')


def _find_header(rows: Sequence[_Record], has_header: bool | None, hints: set[str]) -> tuple[_Record | None, int]:
    """Returns the header row, if any, and the index of the first row of data. The user may state `has_header`.

    Of several candidates, the one that matches the most hints wins, and then the fullest. Among equals the upper wins,
    and a row of units below it is counted as rejected.
    """
    if has_header is not None:
        top = next((i for i, row in enumerate(rows) if not row.comment), 0)
        return (rows[top], top + 1) if has_header else (None, top)
    width = _common_width(rows)
    body = [row for row in _data_rows(rows) if len(row.fields) == width]
    filled = [sum(i in row.filled for row in body) for i in range(width)]
    numeric = {i for i in range(width) if 2 * sum(i in row.numeric for row in body) >= max(filled[i], 1)}
    if not numeric:
        top = next((i for i, row in enumerate(rows) if not row.comment and len(row.fields) == width), 0)
        return rows[top], top + 1

    def is_names(row: _Record) -> bool:
        if row.comment or abs(len(row.fields) - width) > 1:
            return False
        if len(row.fields) != width:
            return not row.numeric and len(row.filled) > 1
        return len((row.filled - row.numeric) & numeric) > len(row.numeric & numeric)

    def hint_count(row: _Record) -> int:
        return 0 if row.comment else len(hints & {fold_name(row.fields[i]) for i in row.filled - row.numeric})

    candidates: list[int] = []
    first = len(rows)
    for i, row in enumerate(rows):
        if is_names(row) or (hint_count(row) and len(row.fields) == width):
            candidates.append(i)
        elif len(row.fields) == width and row.numeric & numeric and not row.comment:
            # A line such as "Rows,120" above the names is not data.
            if not candidates and row.numeric < numeric and any(map(is_names, rows[i + 1 : i + 3])):
                continue
            first = i
            break
    if candidates:
        ranks = [(hint_count(rows[i]), len(rows[i].fields) == width, len({*rows[i].fields} - {""})) for i in candidates]
        best = candidates[ranks.index(max(ranks))]
        return rows[best], best + 1
    if first == len(rows):
        return None, 0
    if _is_range_header(rows[first], body):
        return rows[first], first + 1
    while first and len(rows[first - 1].fields) == width and not (rows[first - 1].filled or rows[first - 1].comment):
        first -= 1  # a row of missing values is data
    return None, first


def _is_range_header(row: _Record, body: Sequence[_Record]) -> bool:
    """Returns whether this is the header 0,1,2 that pandas gives a bare array, above numbers that are not whole."""
    fields = row.fields[1:] if not row.fields[0] else row.fields
    counts = len(fields) > 1 and all(text == str(i) for i, text in enumerate(fields))
    return counts and all(not other.fields[-1].lstrip("-").isdigit() for other in body)


def _commented_header(text: str, row: _Record, separator: str, width: int) -> _Record | None:
    """Returns the names behind a comment mark, as NumPy and CloudCompare write them, or None."""
    mark = _COMMENT.match(text, row.start, row.end)
    parsed = _parse(text, mark.end(), separator, row.end) if mark else []
    if parsed and len(parsed[0].fields) == width and not parsed[0].numeric and not parsed[0].fields[0].endswith(":"):
        return _Record(row.start, row.end, parsed[0].fields)
    return None


def _column_names(header: _Record, data: Sequence[_Record], width: int) -> list[str]:
    """Returns the column names, for a header that may have one field more or fewer than the data.

    It has one fewer if every row ends in a separator, or starts with one of R's row names.
    """
    data = [row for row in data if len(row.fields) == width]
    names = [name.encode(errors="surrogateescape").decode(errors=decoding.LEGACY_ERRORS) for name in header.fields]
    if len(names) == width + 1 and not names[-1]:
        return names[:-1]
    if len(names) == width - 1 and data:
        if not any(row.fields[-1] for row in data):
            return [*names, ""]
        if len({row.fields[0] for row in data}) == len(data) > 1 and all(_is_row_name(r.fields[0]) for r in data):
            return ["", *names]
    return names


def _is_row_name(text: str) -> bool:
    return text.isdigit() or not numbers.decimal_marks(text)


def _describe_columns(
    names: Sequence[str], data: Sequence[_Record], separator: str, decimal: str | None
) -> tuple[Column, ...]:
    """Infers each column's kind and decimal mark.

    The mark is the user's, or else the one that the column's values show, or else the one that the other columns agree
    on.
    """
    values = [[row.fields[i] for row in data if i in row.filled] for i in range(len(names))]
    point_columns = [inference.infer_point_column(name, values[i], decimal=decimal) for i, name in enumerate(names)]
    text_marks = [[] if point_columns[i] else [*map(numbers.decimal_marks, texts)] for i, texts in enumerate(values)]
    column_marks = [_infer_decimal_mark(value_marks) for value_marks in text_marks]
    file_marks = set(column_marks) - {None}
    columns = []
    for i, (name, texts, value_marks) in enumerate(zip(names, values, text_marks, strict=True)):
        if point_column := point_columns[i]:
            may_be_negative = ("," in numbers.decimal_marks(text) and "(" in text for text in texts)
            if "," in file_marks and not decimal and all(may_be_negative):
                doubt = f"has {texts[0]}, which is ambiguous; give --decimal , if it is negative, or . if it is a pair"
                point_column = replace(point_column, problem=doubt)
            columns.append(point_column)
            continue
        mark = decimal or column_marks[i] or (next(iter(file_marks)) if len(file_marks) == 1 else None)
        ambiguous = [text for text, marks in zip(texts, value_marks, strict=True) if marks == ".," and "," in text]
        problem = None
        if mark is None and ambiguous:
            if separator == ";":  # files use semicolons because the comma is their decimal mark
                mark = ","
            else:
                problem = f"has {ambiguous[0]}, where the comma may mark decimals or thousands; give --decimal , or ."
        kind = ColumnKind.NUMBER if 2 * sum(map(bool, value_marks)) >= max(len(texts), 1) else ColumnKind.OTHER
        columns.append(Column(name, kind, decimal=mark, problem=problem))
    return tuple(columns)


def _infer_decimal_mark(value_marks: Sequence[str]) -> str | None:
    """Returns the decimal mark that a column's values show, or None. Each item is one value's `decimal_marks`."""
    unambiguous = [marks for marks in value_marks if len(marks) == 1]
    return most_common(unambiguous) if unambiguous and 2 * sum(map(bool, value_marks)) >= len(value_marks) else None
