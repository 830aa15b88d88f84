"""Beam's filesystems, made fit for reading a few bytes here and there."""

import io
from typing import Any, BinaryIO, cast

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from gk_beam.runners import beam_internals

_LEAST_AHEAD = 32 << 10  # bytes; a header or a footer then takes one request
_MOST_AHEAD = 8 << 20  # beside this much, the wait for a request is small
_AHEAD_SHARE = 8  # a reader that stops has wasted at most this part of what it read


def filesystems() -> Any:
    if not beam_internals.filesystems_have_options():
        FileSystems.set_options(PipelineOptions([]))  # S3's fails without any
    return FileSystems


def create(path: str) -> Any:
    return filesystems().create(path, compression_type=CompressionTypes.UNCOMPRESSED)


def open_file(path: str) -> BinaryIO:
    file = filesystems().open(path, compression_type=CompressionTypes.UNCOMPRESSED)
    if isinstance(file, io.BufferedReader):
        file = file.detach()
    else:
        beam_internals.disable_read_ahead(file)
    return cast(BinaryIO, io.BufferedReader(_Growing(file)))


class _Growing(io.RawIOBase):
    """Reads ahead in proportion to how much has been read in a row."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._held = memoryview(b"")
        self._start = 0  # of what is held
        self._position = 0
        self._run = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self._file.seek(0, io.SEEK_END)
            offset += self._file.tell()
        position = offset + (self._position if whence == io.SEEK_CUR else 0)
        if position < 0:
            raise OSError("cannot seek before the start of a file")
        self._position = position
        return position

    def readinto(self, room: Any) -> int:
        end = self._start + len(self._held)
        if not self._start <= self._position < end:
            self._run = self._run + len(self._held) if self._position == end else 0
            if self._file.tell() != self._position:
                self._file.seek(self._position)
            ahead = min(max(self._run // _AHEAD_SHARE, _LEAST_AHEAD), _MOST_AHEAD)
            self._start, self._held = self._position, memoryview(self._file.read(len(room) + ahead))
        part = self._held[self._position - self._start :][: len(room)]
        room[: len(part)] = part
        self._position += len(part)
        return len(part)

    def close(self) -> None:
        self._file.close()
        super().close()
