"""Recognises map files, and puts them where GDAL can safely open them.

GDAL takes some paths for URLs, and picks its driver by a file's content, where some drivers follow links. So it is
given only a file with a fixed name in a temporary folder, whose content has been checked to be of the expected format.
"""

import contextlib
import os
import re
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from xml.etree import ElementTree

from gk_beam.errors import InputError
from gk_beam.files import listing, storage
from gk_beam.files.formats import compression
from gk_beam.tables import names

_XML_PROLOGUE = rb"(?:\xef\xbb\xbf)?\s*(?:<[?!][^>]*>\s*)*"
MAGICS = {
    "gpkg": re.compile(rb"SQLite format 3\0.{52}GP(?:KG|1\d)", re.DOTALL),
    "shp": re.compile(rb"\0\0\x27\x0a"),
    "gpx": re.compile(_XML_PROLOGUE + rb"<gpx\b"),
    "kml": re.compile(_XML_PROLOGUE + rb"<(?:\w+:)?kml\b"),
}
_TABLE_SUFFIXES = (".csv", ".tsv", ".json", ".geojson", ".parquet", ".xlsx", ".las", ".laz")
_XML_FORMATS = ("gpx", "kml")
# GDAL gives XML with one of these near its start, even in a comment, to a driver that follows links.
_OTHER_DRIVERS = re.compile(rb"OGRVRTDataSource|OGRWFSDataSource|WFS_Capabilities|opengis\.net/gml", re.IGNORECASE)
_HEAD_BYTES = 1 << 14  # more than GDAL looks at to choose a driver
_SQLITE_MODE_OFFSET = 18  # of the byte that is 2 in write-ahead mode
_SHP_WORDS = slice(24, 28)  # where a .shp gives its own length, in pairs of bytes
_DBF_SIZES = struct.Struct("<4xIHH")  # the number of records, and the bytes in the header and in a record
_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*"
_POSITION = re.compile(rf"{_NUMBER},{_NUMBER}(?:,{_NUMBER}|,\s*)?")


@dataclass(frozen=True)
class MapFile:
    """One map file with its sidecars, on a filesystem or in a zip archive."""

    format: str
    parts: Mapping[str, str]  # each file's path, or its name in the archive, by suffix
    archive: str | None = None

    @contextlib.contextmanager
    def stage(self) -> Iterator[str]:
        """Yields a path for GDAL to open. A plain local file is linked, and any other is copied."""
        with tempfile.TemporaryDirectory(prefix="gk-beam-") as folder:
            stem = os.path.join(folder, "layer")
            for suffix, part in self.parts.items():
                self._copy(part, stem + suffix)
            self._check(stem)
            yield f"{stem}.{self.format}"

    def _copy(self, part: str, target: str) -> None:
        with contextlib.ExitStack() as stack:
            if self.archive:
                stream = stack.enter_context(stack.enter_context(compression.open_archive(self.archive)).open(part))
            else:
                stream, stored = stack.enter_context(compression.open_decompressed(part))
                if stream is stored and storage.is_local(part) and not self._has_log():
                    with contextlib.suppress(OSError):  # Windows may forbid links
                        return os.symlink(part, target)
            with open(target, "wb") as file:
                shutil.copyfileobj(stream, file, 1 << 20)

    def _has_log(self) -> bool:
        """Returns whether this is a database with a write-ahead log. Even reading one writes to it, and beside it."""
        if self.format != "gpkg":
            return False
        with storage.open_file(self.parts[".gpkg"]) as file:
            return file.read(_SQLITE_MODE_OFFSET + 1).endswith(b"\2")

    def _check(self, stem: str) -> None:
        """Refuses what another driver would claim, and a cut shapefile, which GDAL reads in part without an error."""
        with open(f"{stem}.{self.format}", "rb") as file:
            head = file.read(_HEAD_BYTES)
        if self.format in _XML_FORMATS:
            if other := _OTHER_DRIVERS.search(head):
                raise InputError(f"it mentions {other[0].decode()}, so GDAL could follow links in it; remove that")
        elif not MAGICS[self.format].match(head):
            raise InputError(f"it is damaged, or not a .{self.format} file")
        if self.format == "shp" and ".shx" not in self.parts:
            raise InputError("a shapefile needs its .shx file beside it")
        if self.format == "shp" and os.path.getsize(f"{stem}.shp") < 2 * int.from_bytes(head[_SHP_WORDS], "big"):
            raise InputError("its .shp file is truncated")
        if ".dbf" in self.parts:
            with open(f"{stem}.dbf", "rb") as file:
                records, header_bytes, record_bytes = _DBF_SIZES.unpack(file.read(_DBF_SIZES.size).ljust(12, b"\xff"))
            if os.path.getsize(f"{stem}.dbf") < header_bytes + records * record_bytes:
                raise InputError("its .dbf file is truncated")


def check_xml(path: str, file_format: str) -> tuple[str, ...]:
    """Checks a staged GPX or KML file, and returns notes for the user. Other formats pass.

    GDAL skips a point that has no position, and reads a position that is not a number as 0, so both are refused here.
    """
    if file_format not in _XML_FORMATS:
        return ()
    tag, has_links = "", False
    for _, element in ElementTree.iterparse(path):
        tag = element.tag.rpartition("}")[2]
        has_links |= tag == "NetworkLink"
        if tag in ("wpt", "trkpt", "rtept", "Point"):
            in_gpx = f"{element.get('lat', '')},{element.get('lon', '')}"
            position = element.findtext("{*}coordinates", "") if tag == "Point" else in_gpx
            if not _POSITION.fullmatch(position) or (tag != "Point" and position.count(",") > 1):
                raise InputError(f"a <{tag}> has the position {names.format_value(position)}; correct or remove it")
        if tag != "coordinates":
            element.clear()
    if tag != file_format:
        raise InputError(f"it is XML with the root <{tag}>, not {file_format.upper()}")
    return ("has network links, which were not followed",) if has_links else ()


def find_format(start: bytes, suffix: str) -> str | None:
    """Returns the map format of a file with these first bytes and this suffix, if it has one."""
    if suffix == ".shx":  # it starts as its .shp does
        return None
    by_magic = (file_format for file_format, magic in MAGICS.items() if magic.match(start))
    return next(by_magic, suffix[1:] if suffix[1:] in _XML_FORMATS else None)


def find_in_archive(archive: zipfile.ZipFile, path: str) -> list[MapFile]:
    """Returns the map files in a zip archive, such as a KMZ, whose other members are taken for their attachments."""
    members = [name for name in archive.namelist() if "__MACOSX/" not in name]
    by_lower_case = {name.lower(): name for name in members}
    files = []
    for member in members:
        stem, suffix = os.path.splitext(member.lower())
        if suffix[1:] in MAGICS and not listing.is_hidden(member.split("/"), False):
            sidecars = {
                s: by_lower_case[stem + s] for s in listing.SIDECARS.get(suffix, ()) if stem + s in by_lower_case
            }
            files.append(MapFile(suffix[1:], {suffix: member} | sidecars, path))
    return files


def describe_other_tables(archive: zipfile.ZipFile) -> tuple[str, ...]:
    """Returns a note if an archive of map files also holds tables in other formats."""
    tables = [name for name in archive.namelist() if name.lower().endswith(_TABLE_SUFFIXES)]
    return (f"also holds {names.format_names(tables)}; only its map layer was read",) if tables else ()
