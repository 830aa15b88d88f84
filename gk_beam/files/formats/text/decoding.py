"""Reads a text file as UTF-8, however it was saved, in blocks of whole records."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.files.formats import compression
from gk_beam.files.formats.source import FileSource, OffsetRange

CHUNK_BYTES = 8 << 20  # some hundred thousand rows of a narrow table
HEAD_BYTES = 1 << 18  # what a file's layout is judged by, unless its lines are too long for that
_LONGER_HEAD_BYTES = 1 << 20
MAX_LINE_BYTES = 4 << 20  # forty times a line of 4,096 numbers; a file with no line ends must not fill memory
LEGACY_NOTE = "is not UTF-8, so its other bytes were read as Windows-1252; give --encoding if text looks wrong"

# Byte order marks. UTF-32's little-endian one starts with UTF-16's, so it comes first.
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LINE_END = re.compile(rb"[\r\n]")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """A codec error handler that decodes a byte which is not UTF-8 as Windows-1252.

    Five bytes have no letter there. Latin-1 keeps those apart, so that different keys stay different.
    """
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


LEGACY_ERRORS = "gk_beam.windows-1252"
codecs.register_error(LEGACY_ERRORS, _as_windows_1252)


def find_encoding(start: bytes, stated: str | None) -> str:
    """Returns the encoding that a byte order mark gives, or else the user's, or else a guess from the first bytes.

    The guess is UTF-8, unless every other byte is zero, as in the digits and separators of UTF-16.
    """
    for mark, encoding in _BOMS.items():
        if start.startswith(mark):
            return encoding
    if stated:
        try:
            "x".encode(stated)
        except (LookupError, UnicodeError):
            raise InputError(f"unknown encoding {stated!r}; try a name such as cp1251 or shift_jis") from None
        return codecs.lookup(stated).name.removesuffix("-sig")
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 64:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


class TextBlock(NamedTuple):
    """Whole records of a text file."""

    records: bytes  # perhaps rewritten for the parser, but with the same line ends
    original: bytes  # starts with those records as the file has them
    stored_bytes: int


@dataclass(frozen=True)
class TextFile:
    """A text file, read as UTF-8. Offsets count bytes of that UTF-8."""

    path: str
    name: str
    encoding: str
    compressed: bool

    @property
    def seekable(self) -> bool:
        """Whether offsets in the UTF-8 are offsets in the stored file, so that the file can be split."""
        return self.encoding == "utf-8" and not self.compressed

    def open(self) -> AbstractContextManager[tuple[BinaryIO, BinaryIO]]:
        """Opens the decompressed stream and the stored one, neither of them decoded."""
        return compression.open_decompressed(self.path)

    def source_fields(self, size: int) -> dict[str, Any]:
        """Returns the keyword arguments that every `FileSource` of a text format takes."""
        return {"path": self.path, "name": self.name, "size": size, "text": self}

    def head(self, lines: int, min_lines: int) -> bytes:
        """Returns whole lines from the start of the file: `lines` of them, or at least `min_lines` if they are long."""
        for size, enough in ((HEAD_BYTES, lines), (_LONGER_HEAD_BYTES, min_lines), (2 * MAX_LINE_BYTES, 0)):
            head = self.window(0, size)
            if len(head) < size or max(head.count(b"\n"), head.count(b"\r")) >= enough:
                break
        self.check_lines(head)
        return cut_lines(head, len(head) < size)[0]

    def align(
        self, offsets: OffsetRange, start: int, look_ahead: int, boundary: Callable[[bytes], int | None]
    ) -> OffsetRange:
        """Moves both ends of a range forward to the start of a record. Adjacent ranges agree on where they meet.

        Args:
            offsets: A range from `LineSource.split_ranges`.
            start: The offset of the file's first record, below any header.
            look_ahead: How many bytes past the first HEAD_BYTES of its window `boundary` may need.
            boundary: Returns the first offset in a window's first HEAD_BYTES where a record surely starts, or None.
        """

        def next_boundary(offset: int) -> int:
            while offset > start and (window := self.window(offset, HEAD_BYTES + look_ahead)):
                if distance := boundary(window):
                    return offset + distance
                offset += min(HEAD_BYTES, len(window))
            return max(offset, start)

        return OffsetRange(next_boundary(offsets.start), None if offsets.stop is None else next_boundary(offsets.stop))

    def chunks(self, offsets: OffsetRange, size: int | None = None) -> Iterator[tuple[bytes, int]]:
        """Yields the range in chunks of UTF-8, cut anywhere, each with the number of stored bytes that it took."""
        size = size or CHUNK_BYTES
        decoder = None if self.encoding == "utf-8" else codecs.getincrementaldecoder(self.encoding)()
        with self.open() as (stream, stored):
            position = stored_before = stored.seek(offsets.start) if self.seekable else 0
            while raw := stream.read(size if offsets.stop is None else min(size, offsets.stop - position)):
                data = decoder.decode(raw).encode() if decoder else raw
                stored_now = stored.tell()
                yield data[max(offsets.start - position, 0) :], stored_now - stored_before
                position, stored_before = position + len(data), stored_now
            if decoder:
                decoder.decode(b"", final=True)

    def window(self, start: int, size: int) -> bytes:
        """Returns `size` bytes from an offset; fewer only at the end of the file."""
        data = b""
        for chunk, _ in self.chunks(OffsetRange(start), size):
            data += chunk
            if len(data) >= size:
                break
        return data[:size]

    def blocks(self, offsets: OffsetRange, cut: Callable[[bytes, bool], tuple[bytes, bytes]]) -> Iterator[TextBlock]:
        """Yields the range in blocks of whole records.

        `cut(data, is_last)` divides data into whole records, which it may rewrite, and the rest, which it may not.
        """
        rest, unreported_bytes = b"", 0
        chunks = self.chunks(offsets)
        next_chunk = next(chunks, None)
        while next_chunk is not None:
            (chunk, stored_bytes), next_chunk = next_chunk, next(chunks, None)
            data = rest + chunk
            self.check_lines(data)
            records, rest = cut(data, next_chunk is None)
            unreported_bytes += stored_bytes
            if records:
                yield TextBlock(records, data, unreported_bytes)
                unreported_bytes = 0

    def check_lines(self, data: bytes) -> None:
        """Refuses a line over the limit. It would cover a multiple of the limit, so only those offsets are tested."""
        for offset in range(MAX_LINE_BYTES, len(data), MAX_LINE_BYTES):
            start = line_start(data, offset)
            if len(data) - start > MAX_LINE_BYTES and not _LINE_END.search(data, start, start + MAX_LINE_BYTES + 1):
                raise InputError(f"{self.name} has a line longer than the limit of {MAX_LINE_BYTES >> 20} MiB")


@dataclass(frozen=True, kw_only=True)
class LineSource(FileSource):
    """A text file whose records end where lines do, so that it can be split by byte range."""

    text: TextFile

    def split_ranges(self, target_bytes: int) -> list[OffsetRange]:
        """Returns byte ranges that ignore where records end, so that planning reads nothing. Workers `align` them."""
        edges = [0, *(range(target_bytes, self.size - target_bytes // 2, target_bytes) if self.text.seekable else ())]
        return [OffsetRange(first, stop) for first, stop in zip(edges, [*edges[1:], None], strict=True)]


def line_start(data: bytes, offset: int) -> int:
    """Returns the start of the line that holds `offset`."""
    newline = data.rfind(b"\n", 0, offset)
    return max(newline, data.rfind(b"\r", newline + 1, offset)) + 1


def line_ends(data: bytes) -> NDArray[np.intp]:
    """Returns the offset of every carriage return and line feed."""
    text = np.frombuffer(data, np.uint8)
    return np.flatnonzero((text == ord("\n")) | (text == ord("\r")))


def next_line(data: bytes, offset: int) -> int | None:
    """Returns the offset just after the next line end, or None if there is none."""
    match = _LINE_END.search(data, offset)
    return match.end() if match else None


def cut_lines(data: bytes, is_last: bool) -> tuple[bytes, bytes]:
    """Divides data into whole lines and the rest. At the end of the file, the last line needs no line end."""
    end = len(data) if is_last else line_start(data, len(data))
    return data[:end], data[end:]


def to_valid_utf8(data: bytes) -> tuple[bytes, list[str]]:
    """Returns the data as valid UTF-8, with a note for the user if any of it had to be decoded as Windows-1252."""
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            return data.decode(errors=LEGACY_ERRORS).encode(), [LEGACY_NOTE]
    return data, []
