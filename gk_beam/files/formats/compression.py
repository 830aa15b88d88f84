"""Opens files that are compressed or in a zip archive, and turns libraries' errors into ones that name the file."""

import bz2
import contextlib
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO, cast

import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files import listing, storage
from gk_beam.tables import names

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
# An archive may unpack to this many times its size, or to that many bytes. Real tables shrink by far less.
MAX_RATIO, ANY_RATIO_BYTES = 200, 128 << 20

_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], object]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    rb"PK\x03\x04": lambda file: (archive := zipfile.ZipFile(file)).open(find_table(archive)),
}
_MAGIC_BYTES = 10  # the longest of those
_DECOMPRESSION_ERRORS = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_READ_ERRORS = (OSError, NotImplementedError, pa.ArrowException, *_DECOMPRESSION_ERRORS)


def strip_suffix(name: str) -> str:
    """Returns a file's name, given in lower case, without the suffix of any compression: "a.csv" for "a.csv.zst"."""
    return re.sub(r"\.(gz|gzip|bz2|xz|zst)$", "", name)


@contextlib.contextmanager
def wrap_errors(name: str) -> Iterator[None]:
    """Turns whatever a damaged file makes a library raise into an InputError that names the file."""
    try:
        yield
    except InputError as error:
        if name in str(error):
            raise
        raise InputError(f"{name}: {error}") from None
    except UnicodeError as error:
        raise InputError(f"{name} cannot be decoded ({error}); give its --encoding") from error
    except _READ_ERRORS as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise InputError(f"cannot read {name}: {cause}") from error


@contextlib.contextmanager
def catch_panics(what: str) -> Iterator[None]:
    """Turns any failure of a library for the format `what` into an InputError. A Rust panic is not an Exception."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        raise InputError(f"it is damaged, or not {what}: {error}") from error


@contextlib.contextmanager
def open_decompressed(path: str) -> Iterator[tuple[BinaryIO, BinaryIO]]:
    """Yields the decompressed stream and the stored one. They are the same object unless the file is compressed."""
    with storage.open_file(path) as stored:
        magic = stored.read(_MAGIC_BYTES)
        stored.seek(0)
        opener = next((opener for pattern, opener in _COMPRESSIONS.items() if re.match(pattern, magic)), None)
        if opener is None:
            yield stored, stored
        else:
            with cast(BinaryIO, opener(stored)) as stream:
                yield stream, stored


@contextlib.contextmanager
def open_archive(path: str) -> Iterator[zipfile.ZipFile]:
    """Opens a zip archive, unless it is a zip bomb, damaged or encrypted.

    `zipfile` stops at the size that a member declares, so the declared sizes are a true bound.
    """
    with storage.open_file(path) as stored, zipfile.ZipFile(stored) as archive:
        unpacked, size = sum(member.file_size for member in archive.infolist()), stored.seek(0, 2)
        if unpacked > max(ANY_RATIO_BYTES, MAX_RATIO * size):
            raise InputError(
                f"it unpacks to {unpacked >> 20:,} MiB, past the limit of {ANY_RATIO_BYTES >> 20} MiB or {MAX_RATIO} "
                "times an archive's size; unpack it yourself if you trust it"
            )
        if any(member.compress_size > size for member in archive.infolist()):
            raise InputError("it is truncated or damaged: a member is said to be larger than the archive")
        if locked := [member.filename for member in archive.infolist() if member.flag_bits & 1]:
            raise InputError(f"{names.format_names(locked)} in it needs a password; unpack it first")
        yield archive


def find_table(archive: zipfile.ZipFile) -> str:
    """Returns the name of an archive's one data file, or raises InputError if it has none or several."""
    files = [name for name in archive.namelist() if not name.endswith("/")]
    tables = [name for name in files if not listing.is_hidden(name.split("/"), False)]
    if len(tables) != 1:
        contents = f"{len(tables)} files ({names.format_names(tables)})" if tables else "no table"
        raise InputError(f"this zip archive holds {contents}, not one table; unpack it and name the folder or a file")
    return tables[0]
