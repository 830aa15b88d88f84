"""A text file as UTF-8, whatever way it was saved, in blocks of whole lines."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import BinaryIO

from gk_beam.errors import InputError
from gk_beam.files.formats import unpacking
from gk_beam.files.formats.source import Span

CHUNK_BYTES = 8 << 20  # some hundred thousand rows of a narrow table
HEAD_BYTES = 1 << 18  # what a file's layout is judged by, unless its lines are too long for that
_LONGER_HEAD_BYTES = 1 << 20
MAX_LINE_BYTES = 4 << 20  # forty times a line of 4,096 numbers; a file with no line ends must not fill memory
LEGACY_NOTE = "is not UTF-8, so its other bytes were read as Windows-1252; give --encoding if text looks wrong"

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LINE_END = re.compile(rb"[\r\n]")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    # Five bytes have no letter there. Latin-1 keeps them apart, so that different keys stay different.
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


LENIENT = "gk_beam.windows-1252"
codecs.register_error(LENIENT, _as_windows_1252)


def find_encoding(start: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given:
        try:
            "x".encode(given)
        except (LookupError, UnicodeError):
            raise InputError(f"unknown encoding {given!r}; try a name such as cp1251 or shift_jis") from None
        return codecs.lookup(given).name.removesuffix("-sig")
    # Digits and separators in UTF-16 without its mark have a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 64:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


@dataclass(frozen=True)
class Text:
    """A text file, read as UTF-8. Offsets count bytes of that UTF-8."""

    path: str
    name: str
    encoding: str
    compressed: bool

    @property
    def seekable(self) -> bool:
        return self.encoding == "utf-8" and not self.compressed

    def open(self) -> AbstractContextManager[tuple[BinaryIO, BinaryIO]]:
        return unpacking.open_plain(self.path)

    def head(self, lines: int, least: int) -> bytes:
        """Whole lines from the start: as many as asked for unless they are long, and then at least `least`."""
        for size, enough in ((HEAD_BYTES, lines), (_LONGER_HEAD_BYTES, least), (2 * MAX_LINE_BYTES, 0)):
            head = self.window(0, size)
            if len(head) < size or max(head.count(b"\n"), head.count(b"\r")) >= enough:
                break
        self.check_lines(head)
        return cut_lines(head, len(head) < size)[0]

    def spans(self, size: int, target_bytes: int) -> list[Span]:
        """Their edges may fall anywhere. Each worker moves them on with `settled`, so that planning reads nothing."""
        edges = [0, *(range(target_bytes, size - target_bytes // 2, target_bytes) if self.seekable else ())]
        return [Span(first, stop) for first, stop in zip(edges, [*edges[1:], None], strict=True)]

    def settled(self, span: Span, start: int, ahead: int, boundary: Callable[[bytes], int | None]) -> Span:
        """The span from record to record, and not before `start`.

        `boundary(window)` is the first place in the window's first HEAD_BYTES where a record surely starts, if any. It
        may look `ahead` bytes further.
        """

        def settle(offset: int) -> int:
            while offset > start and (window := self.window(offset, HEAD_BYTES + ahead)):
                if found := boundary(window):
                    return offset + found
                offset += min(HEAD_BYTES, len(window))
            return max(offset, start)

        return Span(settle(span.start), None if span.stop is None else settle(span.stop))

    def chunks(self, span: Span, size: int | None = None) -> Iterator[tuple[bytes, int]]:
        """Pieces of the span, cut anywhere, each with the number of stored bytes that it took."""
        size = size or CHUNK_BYTES
        decoder = None if self.encoding == "utf-8" else codecs.getincrementaldecoder(self.encoding)()
        with self.open() as (plain, stored):
            position = stored.seek(span.start) if self.seekable else 0
            before = position
            while raw := plain.read(size if span.stop is None else min(size, span.stop - position)):
                data = decoder.decode(raw).encode() if decoder else raw
                now = stored.tell()
                yield data[max(span.start - position, 0) :], now - before
                position, before = position + len(data), now
            if decoder:
                decoder.decode(b"", final=True)

    def window(self, start: int, size: int) -> bytes:
        """Up to `size` bytes from an offset; fewer only at the end of the file."""
        data = b""
        for chunk, _ in self.chunks(Span(start), size):
            data += chunk
            if len(data) >= size:
                break
        return data[:size]

    def blocks(self, span: Span, cut: Callable[[bytes, bool], tuple[bytes, bytes]]) -> Iterator[tuple[bytes, int]]:
        """Whole records. `cut(data, is_last)` parts data into whole records and the rest."""
        rest, owed = b"", 0
        chunks = self.chunks(span)
        following = next(chunks, None)
        while following is not None:
            (chunk, stored_bytes), following = following, next(chunks, None)
            data = rest + chunk
            self.check_lines(data)
            whole, rest = cut(data, following is None)
            owed += stored_bytes
            if whole:
                yield whole, owed
                owed = 0

    def check_lines(self, data: bytes) -> None:
        # Any line over the limit covers a multiple of the limit, so only those places need a look.
        for place in range(MAX_LINE_BYTES, len(data), MAX_LINE_BYTES):
            start = line_start(data, place)
            if len(data) - start > MAX_LINE_BYTES and not _LINE_END.search(data, start, start + MAX_LINE_BYTES + 1):
                raise InputError(f"{self.name} has a line longer than the limit of {MAX_LINE_BYTES >> 20} MiB")


def line_start(data: bytes, place: int) -> int:
    """The start of the line that holds `place`."""
    newline = data.rfind(b"\n", 0, place)
    return max(newline, data.rfind(b"\r", newline + 1, place)) + 1


def next_line(data: bytes, place: int) -> int | None:
    found = _LINE_END.search(data, place)
    return found.end() if found else None


def cut_lines(data: bytes, is_last: bool) -> tuple[bytes, bytes]:
    end = len(data) if is_last else line_start(data, len(data))
    return data[:end], data[end:]


def valid_utf8(data: bytes) -> tuple[bytes, bool]:
    """The data as UTF-8, and whether any of it had to be taken for a legacy code page."""
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            return data.decode(errors=LENIENT).encode(), True
    return data, False
