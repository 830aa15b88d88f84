"""Working out how a delimited file was saved, from its first lines."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

from gk_beam.files.formats.source import FormatOptions
from gk_beam.files.formats.text import decoding
from gk_beam.tables.names import fold
from gk_beam.tables.table import MAX_COLUMNS, Column, Kind, check_width, commonest, numbered
from gk_beam.tables.values import cells, numbers

WHITESPACE = " "  # stands for any run of spaces and tabs
SINGLE_COLUMN = "\x1f"  # a separator that text does not hold
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)  # in a tie, the first is the least likely to be there by chance
_JUDGED_ROWS = 200  # enough to outvote any title, and quick for thousands of files
_JUDGED_FIELDS = 20_000  # the same for a file of wide vectors
LEAST_ROWS = 12  # however wide
_MOSTLY = 0.9  # of the lines between two quotes; some may have quoted separators of their own
_COMMENT = re.compile(r"\s*(?:#|//|%|```)+\s*")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)  # Excel's hint
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n|\Z)")


@dataclass(frozen=True)
class Dialect:
    separator: str
    columns: tuple[Column, ...]
    named: bool
    start: int  # the offset of the first line below the header
    notes: tuple[str, ...]
    least: int = 0  # fields; a row may leave out the cells after these
    spare: tuple[int, ...] = ()  # columns that the header lacks, and that must be empty
    sample: tuple[tuple[str, ...], ...] = ()  # whole rows


@dataclass(frozen=True)
class _Row:
    start: int
    end: int
    fields: tuple[str, ...]
    added: int = 0  # empty cells that were put at its end

    @cached_property
    def numeric(self) -> set[int]:
        return {i for i, text in enumerate(self.fields) if cells.is_datum(text)}

    @cached_property
    def filled(self) -> set[int]:
        return {i for i, text in enumerate(self.fields) if text.lower() not in numbers.MISSING}

    @property
    def comment(self) -> bool:
        # "#f00,1,2" is data that starts with a colour.
        mark = _COMMENT.match(self.fields[0])
        return mark is not None and (not self.numeric or mark.end() == len(self.fields[0]) or mark[0].endswith(" "))


def sniff(head: bytes, name: str, options: FormatOptions, hints: Collection[str]) -> Dialect:
    """`head` is whole lines. `hints` are names that the user expects, which settle a doubt about the header."""
    # One character for each byte that is not UTF-8, so that offsets can be turned back into bytes.
    text = head.decode(errors="surrogateescape")
    start = int(text.startswith("\ufeff"))
    for _ in range(options.skip_lines):
        if start == len(text):
            break
        start += len(_line(text, start))
    _check_width(text, start, name)
    folded = {fold(hint) for hint in hints}
    separator = options.separator
    if declared := _SEPARATOR_LINE.fullmatch(_line(text, start).rstrip("\r\n")):
        separator, start = separator or declared[1], start + len(_line(text, start))
    separator = separator or _choose_separator(text, start, folded)
    rows = _parse(text, start, separator)
    if not rows:
        return Dialect(separator, (), False, len(head), ())

    rows = _evened(rows, separator)
    header, first = _find_header(rows, options.header, folded)
    data = rows[first:]
    width = _width(data) if data else len(rows[-1].fields)
    notes = []
    if header is None and options.header is None and first:
        header = _commented_header(text, rows[first - 1], separator, width)
    if header is None:
        names = numbered(width)
    else:
        names = _names(header, [row for row in data if len(row.fields) == width], width)
    top = header or rows[first]
    if separator == SINGLE_COLUMN and any(row.numeric and set(row.fields[0]) & {",", " "} for row in data):
        notes.append("was read as one column of numbers; give --separator if it has more")
    if above := sum(row.start < top.start and not row.comment for row in rows):
        notes.append(f"has {above} line{'s' * (above > 1)} above its table, taken for a title")
    offset = len(text[: header.end if header else top.start].encode(errors="surrogateescape"))
    if not data:
        return Dialect(separator, (), True, offset, ())
    whole = [row for row in data if len(row.fields) == len(names)]
    columns = _describe(names, whole, separator, options.decimal)
    spare = tuple(range(len(names) - header.added, len(names))) if header else ()
    # A row that stops short of a number which the others always have is damaged.
    always = [
        i for i, column in enumerate(columns) if column.kind is not Kind.OTHER and all(row.fields[i] for row in whole)
    ]
    least = len(columns) if separator == WHITESPACE or not always else always[-1] + 1
    sample = tuple(row.fields for row in whole)
    return Dialect(separator, columns, header is not None, offset, tuple(notes), least, spare, sample)


def _check_width(text: str, start: int, name: str) -> None:
    """Refuses a table of very many columns before any of them is parsed."""
    lines = [found[0] for found in islice(_LINE.finditer(text, start), LEAST_ROWS)]
    for mark in _SEPARATORS if any(len(line) > MAX_COLUMNS for line in lines) else ():
        rows = [line.strip().split(None if mark == WHITESPACE else mark) for line in lines]
        counts = [len(row) for row in rows]
        # A long cell of text has many spaces and commas too, but neither the same number in each row, nor only numbers.
        for row in rows:
            is_numbers = all(numbers.marks(text.strip('" ')) for text in row[1:LEAST_ROWS])
            if is_numbers or (counts.count(len(row)) > 1 and len(row) == counts[0]):
                check_width(name, len(row))


def _evened(rows: list[_Row], separator: str) -> list[_Row]:
    """The rows at one width, where they differ only by empty cells at their ends."""
    data = [row for row in _body(rows) if row.numeric]
    if not data or separator in (WHITESPACE, SINGLE_COLUMN):
        return rows

    def used(row: _Row) -> int:
        return max(i for i, text in enumerate(row.fields) if text) + 1

    least = commonest(sorted(used(row) for row in rows if row.numeric))
    # Some writers leave out the empty cells, and then only the header and a few rows are whole.
    lengths = {len(row.fields) for row in rows if row.numeric}
    names = [len(row.fields) for row in rows if not (row.numeric or row.comment) and len(row.fields) in lengths]
    width = max([commonest([len(row.fields) for row in data]), *names[:1]])
    return [
        replace(row, fields=(*row.fields, *[""] * width)[:width], added=max(width - len(row.fields), 0))
        if least <= len(row.fields) != width and used(row) <= width and not row.comment
        else row
        for row in rows
    ]


def _line(text: str, start: int) -> str:
    found = _LINE.match(text, start)
    assert found is not None
    return found[0]


def _parse(text: str, start: int, separator: str, stop: int | None = None) -> list[_Row]:
    """The first rows that are not blank, quoted as quoting.py has it. The csv module gives no offsets."""
    if separator == WHITESPACE:
        field = re.compile(r'[ \t]*(?:"([^"]*(?:""[^"]*)*)"|([^ \t\r\n]*))(?:[ \t]*(\r\n|\r|\n|\Z)|[ \t]+)')
    else:
        mark = re.escape(separator)
        field = re.compile(rf'(?: *"([^"]*(?:""[^"]*)*)" *|([^{mark}\r\n]*))(?:(\r\n|\r|\n|\Z)|{mark})')
    rows: list[_Row] = []
    fields: list[str] = []
    seen = 0
    for found in field.finditer(text, start, len(text) if stop is None else stop):
        fields.append((found[2] if found[1] is None else found[1].replace('""', '"')).strip())
        if found[3] is None:
            continue
        if rows and stop is None and (lines := _swallowed(text, start, found.end(), separator, len(rows[-1].fields))):
            rows += [row for line in lines for row in _parse(text, line.start(), separator, line.end())]
            seen += len(lines) * _JUDGED_FIELDS // _JUDGED_ROWS
        elif any(fields):
            rows.append(_Row(start, found.end(), tuple(fields)))
            if not rows[-1].comment:
                seen += max(len(fields), _JUDGED_FIELDS // _JUDGED_ROWS)
        fields, start = [], found.end()
        if seen >= _JUDGED_FIELDS and len(rows) >= LEAST_ROWS:
            break
    return rows


def _swallowed(text: str, start: int, end: int, separator: str, width: int) -> list[re.Match[str]]:
    """The lines of a record that is more likely several, between stray quotes. mending.py has the last word."""
    lines = [line for line in islice(_LINE.finditer(text, start, end), _JUDGED_ROWS) if line[0].strip()]
    even = sum(line[0].count(separator) == width - 1 > 0 for line in lines)
    return lines if len(lines) > 1 and even > _MOSTLY * len(lines) else []


def _body(rows: Sequence[_Row]) -> Sequence[_Row]:
    """The rows that are most surely data: the later ones, and not comments."""
    rows = [row for row in rows if not row.comment] or rows
    return rows[len(rows) // 2 :]


def _width(rows: Sequence[_Row]) -> int:
    # In a tie the top rows win, as they hold the header.
    return commonest([len(row.fields) for row in rows if not row.comment and row.numeric] or [len(rows[0].fields)])


def _choose_separator(text: str, start: int, hints: set[str]) -> str:
    """The separator that gives rows of one width, with numbers in them, under a row of names."""

    def merit(separator: str) -> float:
        rows = _parse(text, start, separator)
        if not rows:
            return 0
        body, width = _body(rows), _width(rows)
        even = [row for row in body if len(row.fields) == width]
        if not even or (width == 1) != (separator == SINGLE_COLUMN):
            return 0
        if separator == SINGLE_COLUMN and any(_has_fields(row, text) for row in rows):
            return 0
        numeric = sum(len(row.numeric) for row in even) / max(sum(len(row.filled) for row in even), 1)
        headed = any(len(row.fields) == width and not row.numeric and not row.comment for row in rows[: -len(body)])
        tops = [row for row in rows[:LEAST_ROWS] if len(row.fields) == width and not row.numeric] if hints else []
        hinted = any(hints <= set(map(fold, row.fields)) for row in tops)
        return len(even) / len(body) * ((1 + numeric + headed if numeric else 0.5) + 2 * hinted)

    # "1,5" and "1 234" are two numbers each unless a header says otherwise, so a single column loses ties.
    present = [mark for mark in _SEPARATORS if mark in text or (mark == WHITESPACE and "\t" in text)]
    return max([*present, SINGLE_COLUMN], key=merit)


def _has_fields(row: _Row, text: str) -> bool:
    """Whether a line that was read as one cell has commas which no quote, bracket or number explains."""
    cell = row.fields[0]
    if "," not in cell or row.comment:
        return False
    return not row.numeric or not (numbers.marks(cell) or cell[-1] in ")]}" or text[row.start] == '"')


def _find_header(rows: Sequence[_Row], given: bool | None, hints: set[str]) -> tuple[_Row | None, int]:
    """The row of names, if any, and the index of the first row below it or else of the first row of data."""
    if given is not None:
        top = next((i for i, row in enumerate(rows) if not row.comment), 0)
        return (rows[top], top + 1) if given else (None, top)
    width = _width(rows)
    body = [row for row in _body(rows) if len(row.fields) == width]
    numeric = {
        i for i in range(width) if 2 * sum(i in row.numeric for row in body) >= max(sum(i in r.filled for r in body), 1)
    }
    if not numeric:
        top = next((i for i, row in enumerate(rows) if not row.comment and len(row.fields) == width), 0)
        return rows[top], top + 1

    def is_names(row: _Row) -> bool:
        if row.comment or abs(len(row.fields) - width) > 1:
            return False
        if len(row.fields) != width:
            return not row.numeric and len(row.filled) > 1
        return len((row.filled - row.numeric) & numeric) > len(row.numeric & numeric)

    def hinted(row: _Row) -> int:
        return 0 if row.comment else len(hints & {fold(row.fields[i]) for i in row.filled - row.numeric})

    candidates: list[int] = []
    first = len(rows)
    for i, row in enumerate(rows):
        if is_names(row) or (hinted(row) and len(row.fields) == width):
            candidates.append(i)
        elif len(row.fields) == width and row.numeric & numeric and not row.comment:
            # A line such as "Rows,120" above the names is not data.
            if not candidates and row.numeric < numeric and any(map(is_names, rows[i + 1 : i + 3])):
                continue
            first = i
            break
    if candidates:
        # Names are the fullest such row. Of equals the upper wins, and a row of units below it is counted as rejected.
        best = max(
            candidates,
            key=lambda i: (hinted(rows[i]), len(rows[i].fields) == width, len(set(rows[i].fields) - {""})),
        )
        return rows[best], best + 1
    if first == len(rows):
        return None, 0
    if _counts_columns(rows[first], body):
        return rows[first], first + 1
    while first and len(rows[first - 1].fields) == width and not (rows[first - 1].filled or rows[first - 1].comment):
        first -= 1  # a row of missing values is data
    return None, first


def _counts_columns(row: _Row, body: Sequence[_Row]) -> bool:
    """Whether this is the header 0,1,2 that pandas gives a bare array, above numbers that are not whole."""
    fields = row.fields[1:] if not row.fields[0] else row.fields
    counts = len(fields) > 1 and all(text == str(i) for i, text in enumerate(fields))
    return counts and all(not other.fields[-1].lstrip("-").isdigit() for other in body)


def _commented_header(text: str, row: _Row, separator: str, width: int) -> _Row | None:
    """Names behind a comment mark, as NumPy and CloudCompare write them."""
    mark = _COMMENT.match(text, row.start, row.end)
    found = _parse(text, mark.end(), separator, row.end) if mark else []
    if found and len(found[0].fields) == width and not found[0].numeric and not found[0].fields[0].endswith(":"):
        return _Row(row.start, row.end, found[0].fields)
    return None


def _names(header: _Row, data: Sequence[_Row], width: int) -> list[str]:
    names = [name.encode(errors="surrogateescape").decode(errors=decoding.LENIENT) for name in header.fields]
    if len(names) == width + 1 and not names[-1]:
        return names[:-1]
    if len(names) == width - 1 and data:
        # Either every row ends in a separator, or it starts with one of R's row names.
        if not any(row.fields[-1] for row in data):
            return [*names, ""]
        if len({row.fields[0] for row in data}) == len(data) > 1 and all(_is_row_name(r.fields[0]) for r in data):
            return ["", *names]
    return names


def _is_row_name(text: str) -> bool:
    return text.isdigit() or not numbers.marks(text)


def _describe(names: Sequence[str], data: Sequence[_Row], separator: str, decimal: str | None) -> tuple[Column, ...]:
    values = [[row.fields[i] for row in data if i in row.filled] for i in range(len(names))]
    compounds = [cells.compound(name, texts, decimal=decimal) for name, texts in zip(names, values, strict=True)]
    spellings = [
        [] if found else [numbers.marks(text) for text in texts] for found, texts in zip(compounds, values, strict=True)
    ]
    shown = [_shown_mark(column) for column in spellings]
    overall = set(shown) - {None}
    columns = []
    for name, texts, found, spelled, own in zip(names, values, compounds, spellings, shown, strict=True):
        if found:
            if "," in overall and not decimal and all("," in numbers.marks(text) and "(" in text for text in texts):
                doubt = f"has {texts[0]}, which is ambiguous; give --decimal , if it is negative, or . if it is a pair"
                found = replace(found, problem=doubt)
            columns.append(found)
            continue
        mark = decimal or own or (next(iter(overall)) if len(overall) == 1 else None)
        doubtful = next((text for text, how in zip(texts, spelled, strict=True) if how == ".," and "," in text), None)
        problem = None
        if mark is None and doubtful:
            if separator == ";":  # which is used just because the comma is the decimal mark
                mark = ","
            else:
                problem = f"has {doubtful}, where the comma may mark decimals or thousands; give --decimal , or ."
        is_number = 2 * sum(map(bool, spelled)) >= max(len(texts), 1)
        columns.append(Column(name, Kind.NUMBER if is_number else Kind.OTHER, decimal=mark, problem=problem))
    return tuple(columns)


def _shown_mark(spellings: Sequence[str]) -> str | None:
    telling = [how for how in spellings if len(how) == 1]
    return commonest(telling) if telling and 2 * sum(map(bool, spellings)) >= len(spellings) else None
