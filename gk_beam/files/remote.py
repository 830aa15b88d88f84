"""Opens files on Beam's filesystems, with read-ahead that suits reading a few bytes here and there."""

import io
from typing import Any, BinaryIO, cast

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from gk_beam.runners import beam_internals

_MIN_AHEAD = 32 << 10  # bytes; a header or a footer then takes one request
_MAX_AHEAD = 8 << 20  # beside this much, the wait for a request is small
_AHEAD_SHARE = 8  # a reader that stops has wasted at most an eighth of what it read


def filesystems() -> Any:
    """Returns Beam's `FileSystems`, with default pipeline options if none were set."""
    if not beam_internals.filesystems_have_options():
        FileSystems.set_options(PipelineOptions([]))  # S3's fails without any
    return FileSystems


def create(path: str) -> Any:
    """Opens a file for writing. Beam does not compress it, whatever its name."""
    return filesystems().create(path, compression_type=CompressionTypes.UNCOMPRESSED)


def open_file(path: str) -> BinaryIO:
    """Opens a file's stored bytes for reading, without Beam's own read-ahead, which fetches megabytes at each seek."""
    file = filesystems().open(path, compression_type=CompressionTypes.UNCOMPRESSED)
    if isinstance(file, io.BufferedReader):
        file = file.detach()
    else:
        beam_internals.disable_read_ahead(file)
    return cast(BinaryIO, io.BufferedReader(_ReadAheadFile(file)))


class _ReadAheadFile(io.RawIOBase):
    """Reads ahead in proportion to how much has been read without a seek."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._buffer = memoryview(b"")
        self._start = 0  # the buffer's offset in the file
        self._position = 0
        self._run_bytes = 0  # read in sequence since the last seek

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

    def readinto(self, target: Any) -> int:
        end = self._start + len(self._buffer)
        if not self._start <= self._position < end:
            self._run_bytes = self._run_bytes + len(self._buffer) if self._position == end else 0
            if self._file.tell() != self._position:
                self._file.seek(self._position)
            ahead = min(max(self._run_bytes // _AHEAD_SHARE, _MIN_AHEAD), _MAX_AHEAD)
            self._start, self._buffer = self._position, memoryview(self._file.read(len(target) + ahead))
        part = self._buffer[self._position - self._start :][: len(target)]
        target[: len(part)] = part
        self._position += len(part)
        return len(part)

    def close(self) -> None:
        self._file.close()
        super().close()
