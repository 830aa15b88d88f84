"""Notices when an input changes after it was inspected. Rows are known by their position, so it must not."""

import contextlib
import os
import platform
import time
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.listing import FileEntry

_SAMPLES, _SAMPLE_BYTES = 8, 32 << 10  # a checksum of this much costs little beside reading one block
_DAYLIGHT_SAVING_STEP = 1800  # seconds; clocks go forward by a multiple of this


@dataclass(frozen=True)
class LocalVersion:
    """The state of a local file, as one machine sees it."""

    path: str
    size: int
    checksum: int  # of the whole of a small file, or of evenly spaced samples of a larger one
    mount: tuple[str, int]  # the host and the device
    times: tuple[int, int]  # mtime, and ctime, which `cp -p`, `mv` and rsync cannot preserve

    @classmethod
    def of(cls, path: str) -> "LocalVersion":
        with open(path, "rb", buffering=0) as file:
            status, checksum = os.fstat(file.fileno()), 0
            last = max(status.st_size - _SAMPLE_BYTES, 0)
            for offset in (*range(0, last, max(last // (_SAMPLES - 1) + 1, _SAMPLE_BYTES)), last):
                file.seek(offset)
                checksum = zlib.crc32(file.read(_SAMPLE_BYTES), checksum)
        mount, times = (platform.node(), status.st_dev), (status.st_mtime_ns, status.st_ctime_ns)
        return cls(path, status.st_size, checksum, mount, times)

    def is_current(self) -> bool:
        """Returns whether the file is unchanged.

        Times are compared only where the checksum leaves a doubt, and not through another mount, which may round them
        or hold a copy.
        """
        now = self.of(self.path)
        ignores_times = self.size <= _SAMPLES * _SAMPLE_BYTES or now.mount != self.mount
        return (now.size, now.checksum) == (self.size, self.checksum) and (ignores_times or now.times == self.times)


@dataclass(frozen=True)
class RemoteVersion:
    """The state of an object in a store, as its listing gave it."""

    path: str
    size: int
    modified: float  # in seconds; 0 if the store does not say
    time_zone: tuple[str, str]  # of the machine that listed it

    def is_current(self) -> bool:
        """Returns whether the object is unchanged, at the cost of one request."""
        from gk_beam.files import remote

        now = remote.filesystems().get_filesystem(self.path).metadata(self.path)
        times = (self.modified, now.last_updated_in_seconds or 0)
        gap = abs(times[0] - times[1])
        if time.tzname != self.time_zone:  # Beam's conversion to seconds is off by the local daylight saving
            gap = min(gap % _DAYLIGHT_SAVING_STEP, -gap % _DAYLIGHT_SAVING_STEP)
        # S3 gives whole seconds for one object, while some stores that imitate it list milliseconds.
        precision = 1e-4 if all(seconds % 1 for seconds in times) else 1
        return now.size_in_bytes == self.size and (gap < precision or not all(times))


FileVersion = LocalVersion | RemoteVersion


def record_version(file: FileEntry) -> FileVersion:
    """Returns a listed file's present state, with an absolute path. It costs a store no request."""
    if storage.is_local(file.path):
        return LocalVersion.of(os.path.abspath(file.path))
    return RemoteVersion(file.path, file.size, file.modified, time.tzname)


def check_unchanged(versions: Sequence[FileVersion]) -> None:
    """Raises InputError if any of the files has changed or gone."""
    for version in versions:
        try:
            is_current = version.is_current()
        except FileNotFoundError:
            is_current = False
        if not is_current:
            raise InputError(
                f"{version.path} was changed, replaced or removed after it was first read; "
                "run again when nothing is writing to it"
            )


@contextlib.contextmanager
def explain_errors(versions: Sequence[FileVersion]) -> Iterator[None]:
    """Reports a failure to read files as a change to them, if there was one. It would otherwise look like damage."""
    try:
        yield
    except Exception:
        check_unchanged(versions)
        raise


@contextlib.contextmanager
def watch(versions: Sequence[FileVersion]) -> Iterator[Sequence[FileVersion]]:
    """Checks that files are unchanged before and after a read, and yields the versions to check during it.

    Those are the ones that this machine sees, so that their times count even through another mount.
    """
    with explain_errors(versions):
        seen = [LocalVersion.of(old.path) if isinstance(old, LocalVersion) else old for old in versions]
    check_unchanged(versions)
    with explain_errors(seen):
        yield seen
    check_unchanged(seen)
