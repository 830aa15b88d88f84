"""A file's bytes, decompressed and in UTF-8, whatever way they were saved."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import BinaryIO, cast

import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.formats.source import Span

CHUNK_BYTES = 8 << 20  # some hundred thousand rows of a narrow table
HEAD_BYTES = 1 << 18  # what a file's layout is judged by, unless its lines are too long for that
MAX_LINE_BYTES = 4 << 20  # forty times a line of 4,096 numbers; a file with no line ends must not fill memory
LEGACY_NOTE = "is not UTF-8, so its other bytes were read as Windows-1252; give --encoding if text looks wrong"

_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], object]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_MAGIC_BYTES = 10  # the longest of those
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


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Turns whatever a damaged file makes a library raise into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(f"{name} cannot be decoded ({error}); give its --encoding") from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise InputError(f"cannot read {name}: {cause}") from error


@contextlib.contextmanager
def open_plain(path: str) -> Iterator[tuple[BinaryIO, BinaryIO]]:
    """The decompressed stream and the stored one. They are the same object unless the file is compressed."""
    with storage.open_file(path) as stored:
        magic = stored.read(_MAGIC_BYTES)
        stored.seek(0)
        opener = next((opener for pattern, opener in _COMPRESSIONS.items() if re.match(pattern, magic)), None)
        if opener is None:
            yield stored, stored
        else:
            with cast(BinaryIO, opener(stored)) as plain:
                yield plain, stored


def find_encoding(start: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given:
        try:
            "x".encode(given)
        except LookupError:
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

    def chunks(self, span: Span, size: int | None = None) -> Iterator[tuple[bytes, int]]:
        """Pieces of the span, cut anywhere, each with the number of stored bytes that it took."""
        size = size or CHUNK_BYTES
        decoder = None if self.encoding == "utf-8" else codecs.getincrementaldecoder(self.encoding)()
        with open_plain(self.path) as (plain, stored):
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


def byte_spans(text: Text, start: int, size: int, target: int, boundary: Callable[[bytes], int | None]) -> list[Span]:
    """Spans from `start` on. `boundary(window)` is a place in the window where a record surely starts, if any."""
    edges = [start]
    if text.seekable:
        for offset in range(start + target, size - target // 2, target):
            if offset > edges[-1] and (found := boundary(text.window(offset, HEAD_BYTES + MAX_LINE_BYTES))):
                edges.append(offset + found)
    return [Span(first, stop) for first, stop in zip(edges, [*edges[1:], None], strict=True)]
