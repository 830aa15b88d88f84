"""Expands paths, globs and folders into files, local or remote."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from urllib.parse import unquote

from gk_beam.errors import InputError
from gk_beam.files import hugging_face, storage

# What writers and desktops leave beside the data: markers, checksums, notes and the sidecars of GIS formats.
_NOT_DATA = re.compile(
    r"\..*|_[^.]*|~\$.*|.*_\$folder\$|(readme|licen[cs]e|changelog)(\.(md|txt|rst|html|pdf))?|(md5|sha\d*)sums?(\.txt)?"
    r"|checksums?(\.txt)?|manifest|thumbs\.db|desktop\.ini|dataset_info\.json|.*\.(crc|md5|sha\d*|md|prj|qmd|csvt|lax|lock)",
    re.IGNORECASE | re.DOTALL,
)
_WILDCARD = re.compile(r"[*?\[]")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# Table formats whose folders also hold deleted or replaced rows, each with a glob that finds its log.
_TABLE_LOGS = {
    "a Delta table": "_delta_log/*",
    "an Iceberg table": "metadata/*.metadata.json*",
    "a Hudi table": ".hoodie/*",
}
# The files that are read with a map file, by its suffix. Each has the same name up to the dot.
SIDECARS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal",)}
# Those, and the indexes and styles that GIS programs add.
_SIDECAR = re.compile(r"(.*)\.(shx|dbf|cpg|sb[nx]|qix|qpj|fix|ai[nh]|qml|sld|lyrx?|xml|gpkg-(wal|shm|journal))")


class FileEntry(NamedTuple):
    path: str
    size: int
    modified: float = 0  # in seconds, where an object store gives it


def match(patterns: Iterable[str]) -> list[FileEntry]:
    """Returns the data files that the patterns name, each once. Raises InputError if a pattern matches none.

    Markers such as _SUCCESS are skipped even when they are named, if other names come with them: a shell has then
    probably expanded a glob.
    """
    patterns, by_identity = list(patterns), dict[str, FileEntry]()
    for pattern in patterns:
        is_marker = len(patterns) > 1 and not _WILDCARD.search(pattern) and is_hidden([_split_path(pattern)[-1]], False)
        files = _match_local(pattern) if storage.is_local(pattern) else _match_remote(pattern)
        if not files:
            raise InputError(f"no file matches {pattern}")
        if not (is_marker and os.path.basename(pattern)):
            for file in sorted(files):
                by_identity.setdefault(storage.canonical_path(file.path), file)
    is_one_named_file = len(patterns) == 1 and [file.path for file in by_identity.values()] == patterns
    if not is_one_named_file:
        _refuse_table_formats(by_identity.values())
        by_path = {file.path: file for file in by_identity.values()}
        paths = hugging_face.select_data_files(_drop_sidecars(list(by_path)), set(patterns), _exists)
        return [by_path[path] for path in paths]
    return list(by_identity.values())


def _drop_sidecars(paths: list[str]) -> list[str]:
    """Drops the files that belong to a shapefile or a GeoPackage among the paths."""
    stems = {stem for stem, suffix in (os.path.splitext(path.lower()) for path in paths) if suffix in SIDECARS}
    if not stems:
        return paths
    sidecars = (
        _SIDECAR.fullmatch(path.lower().replace(".shp.xml", ".xml").replace(".gpkg.aux.", ".")) for path in paths
    )
    return [path for path, sidecar in zip(paths, sidecars, strict=True) if not (sidecar and sidecar[1] in stems)]


def find_sidecars(path: str) -> list[FileEntry]:
    """Returns the files that are read with this one, if it is a shapefile or a GeoPackage. Empty ones are left out."""
    stem, suffix = os.path.splitext(path)
    found: dict[str, FileEntry] = {}
    if wanted := SIDECARS.get(suffix.lower()):
        if storage.is_local(path):  # a glob would list the whole folder for each file in it
            names = [stem + spelling for ending in wanted for spelling in (ending.upper(), ending)]
            files = [FileEntry(name, os.path.getsize(name)) for name in names if os.path.isfile(name)]
        else:
            files = _list_remote(f"{glob.escape(stem)}.*")
        found = {ending: file for file in files if (ending := file.path[len(stem) :].lower()) in wanted}
    return [file for file in found.values() if file.size]


def partition_values(path: str) -> dict[str, str | None]:
    """Returns the Hive partition values in a path: the folder city=Oslo gives {"city": "Oslo"}."""
    pairs = (part.split("=", 1) for part in _split_path(path)[:-1] if "=" in part)
    return {unquote(name): None if value == _NULL_PARTITION else unquote(value) for name, value in pairs if name}


def _split_path(path: str) -> list[str]:
    return path.replace(os.sep, "/").rstrip("/").split("/")


def is_hidden(parts: Sequence[str], in_folder: bool) -> bool:
    """Returns whether a file is a marker or a sidecar, or lies in a private folder.

    Args:
        parts: The parts of its path that the user did not spell out.
        in_folder: Whether the user named a folder. Then any file whose name starts with "_" or "." is hidden too.
    """
    *folders, name = parts
    private = [*folders, name] if in_folder else folders
    is_private = any(part.startswith(("_", ".")) and "=" not in part for part in private)
    return name not in (".", "..") and (is_private or bool(_NOT_DATA.fullmatch(name)))


def _drop_hidden(files: Iterable[FileEntry], pattern: str, in_folder: bool) -> list[FileEntry]:
    """Drops folders and hidden files from what a pattern matched."""
    parts = _split_path(pattern)
    literal_parts = len(parts) if in_folder else next((i for i, part in enumerate(parts) if _WILDCARD.search(part)), 0)
    files = (file for file in files if not file.path.endswith("/"))
    return [file for file in files if not is_hidden(_split_path(file.path)[literal_parts:] or [""], in_folder)]


def _match_local(pattern: str) -> list[FileEntry]:
    pattern = os.path.expanduser(pattern)
    if os.path.isfile(pattern):
        return [FileEntry(pattern, os.path.getsize(pattern))]
    if not (in_folder := os.path.isdir(pattern)) and (pattern == "-" or os.path.exists(pattern)):
        raise InputError(f"{pattern} is not a regular file; input is read more than once, so save it to a file first")
    paths = glob.glob(os.path.join(glob.escape(pattern), "**") if in_folder else pattern, recursive=True)
    files = (FileEntry(path, os.path.getsize(path)) for path in paths if os.path.isfile(path))
    return _drop_hidden(files, pattern, in_folder)


def _match_remote(pattern: str) -> list[FileEntry]:
    """Lists the files of an object store that a pattern names.

    As in a shell, and unlike in Beam, **/ may stand for no folder at all. A store has no folders, only names that start
    alike, and perhaps an empty object that stands for one.
    """
    if _WILDCARD.search(pattern):
        variants = dict.fromkeys([pattern, pattern.replace("/**/", "/")])
        return _drop_hidden([file for variant in variants for file in _list_remote(variant)], pattern, False)
    is_object = not pattern.endswith("/") and pattern.count("/") > 2
    objects = _list_remote(pattern) if is_object else []
    if objects and objects[0].size:
        return objects
    return _drop_hidden(_list_remote(f"{pattern.rstrip('/')}/**"), pattern, True) or objects


def _list_remote(pattern: str) -> list[FileEntry]:
    from gk_beam.files import remote

    (result,) = remote.filesystems().match([pattern])
    return [
        FileEntry(entry.path, entry.size_in_bytes, entry.last_updated_in_seconds or 0) for entry in result.metadata_list
    ]


def _refuse_table_formats(files: Iterable[FileEntry]) -> None:
    """Raises InputError if any file belongs to a Delta, Iceberg or Hudi table.

    The table's root is looked for above each file's folder, past partitions, Iceberg's "data" and "metadata", and short
    random prefixes.
    """
    roots = set()
    for folder in {tuple(_split_path(storage.canonical_path(file.path))[:-1]) for file in files}:
        end = len(folder)
        while end > 1 and ("=" in folder[end - 1] or len(folder[end - 1]) <= 2):
            roots.add(folder[:end] if "=" not in folder[end - 1] else folder[: end - 1])
            end -= 1
        roots.add(folder[:end])
        roots.update(folder[:i] for i, part in enumerate(folder) if part in ("data", "metadata", "_delta_log"))
    for root in sorted("/".join(parts) for parts in roots if len(parts) > 2 or not parts or ":" not in parts[0]):
        for table, log in _TABLE_LOGS.items():
            if _exists(root, log):
                raise InputError(
                    f"{root} is {table}, whose files also hold rows that were deleted or replaced; "
                    "export its current rows to Parquet with the engine that wrote it"
                )


def _exists(root: str, pattern: str) -> bool:
    """Returns whether anything below `root` matches a glob."""
    if storage.is_local(root):
        return any(glob.iglob(f"{glob.escape(root)}/{pattern}"))
    try:
        return bool(_list_remote(f"{glob.escape(root)}/{pattern}"))
    except OSError:  # a role may read the data without being allowed to look beside it
        return False
