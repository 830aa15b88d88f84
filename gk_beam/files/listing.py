"""Which files a path, a glob or a folder stands for, local or remote."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from urllib.parse import unquote

from gk_beam.errors import InputError
from gk_beam.files import storage

# What writers and desktops leave beside the data: markers, checksums, notes and the sidecars of GIS formats.
_NOT_DATA = re.compile(
    r"\..*|_[^.]*|~\$.*|.*_\$folder\$|(readme|licen[cs]e|changelog)(\.(md|txt|rst|html|pdf))?|(md5|sha\d*)sums?(\.txt)?"
    r"|checksums?(\.txt)?|manifest|thumbs\.db|desktop\.ini|dataset_info\.json|.*\.(crc|md5|sha\d*|md|prj|qmd|csvt|lax)",
    re.IGNORECASE | re.DOTALL,
)
_WILDCARD = re.compile(r"[*?\[]")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# Tables whose folders also hold rows that were deleted or replaced, and what shows them at the top of that folder.
_LOGS = {"a Delta table": "_delta_log/*", "an Iceberg table": "metadata/*.metadata.json*", "a Hudi table": ".hoodie/*"}


class File(NamedTuple):
    path: str
    size: int


def match(patterns: Iterable[str]) -> list[File]:
    """The files that paths, globs and folders name, each once. It is an error for one to name none."""
    patterns, found = list(patterns), dict[str, File]()
    for pattern in patterns:
        # A shell turns a glob into many names, markers and all.
        is_marker = len(patterns) > 1 and not _WILDCARD.search(pattern) and is_hidden([_parts(pattern)[-1]], False)
        files = _match_local(pattern) if storage.is_local(pattern) else _match_remote(pattern)
        if not files:
            raise InputError(f"no file matches {pattern}")
        for file in () if is_marker and os.path.basename(pattern) else sorted(files):
            found.setdefault(storage.identity(file.path), file)
    if [file.path for file in found.values()] != patterns[:1] or patterns[1:]:  # unless one file was named alone
        _refuse_logged_tables(found.values())
    return list(found.values())


def partitions(path: str) -> dict[str, str | None]:
    """The columns that folders such as city=Oslo stand for."""
    pairs = (part.partition("=") for part in _parts(path)[:-1])
    return {
        unquote(name): None if value == _NULL_PARTITION else unquote(value)
        for name, equals, value in pairs
        if name and equals
    }


def _parts(path: str) -> list[str]:
    return path.replace(os.sep, "/").rstrip("/").split("/")


def is_hidden(below: Sequence[str], in_folder: bool) -> bool:
    """`below` are the parts of a path that the user did not spell out."""
    *folders, name = below
    private = [*folders, name] if in_folder else folders
    return name not in (".", "..") and (
        bool(_NOT_DATA.fullmatch(name)) or any(part.startswith(("_", ".")) and "=" not in part for part in private)
    )


def _visible(files: Iterable[File], pattern: str, in_folder: bool) -> list[File]:
    parts = _parts(pattern)
    spelled = len(parts) if in_folder else next((i for i, part in enumerate(parts) if _WILDCARD.search(part)), 0)
    return [
        file
        for file in files
        if not file.path.endswith("/") and not is_hidden(_parts(file.path)[spelled:] or [""], in_folder)
    ]


def _match_local(pattern: str) -> list[File]:
    pattern = os.path.expanduser(pattern)
    if os.path.isfile(pattern):
        return [File(pattern, os.path.getsize(pattern))]
    if not (in_folder := os.path.isdir(pattern)) and (pattern == "-" or os.path.exists(pattern)):
        raise InputError(f"{pattern} is not a regular file; input is read more than once, so save it to a file first")
    paths = glob.glob(os.path.join(glob.escape(pattern), "**") if in_folder else pattern, recursive=True)
    return _visible((File(path, os.path.getsize(path)) for path in paths if os.path.isfile(path)), pattern, in_folder)


def _match_remote(pattern: str) -> list[File]:
    if _WILDCARD.search(pattern):
        # As in a shell, and unlike in Beam, **/ may stand for no folder at all.
        ways = dict.fromkeys([pattern, pattern.replace("/**/", "/")])
        return _visible([file for way in ways for file in _listed(way)], pattern, False)
    # A store has no folders, only names that start alike, and perhaps an empty object that stands for one.
    is_object = not pattern.endswith("/") and pattern.count("/") > 2
    named = _listed(pattern) if is_object else []
    return named if named and named[0].size else _visible(_listed(f"{pattern.rstrip('/')}/**"), pattern, True) or named


def _listed(pattern: str) -> list[File]:
    from gk_beam.files import remote

    return [File(found.path, found.size_in_bytes) for found in remote.filesystems().match([pattern])[0].metadata_list]


def _refuse_logged_tables(files: Iterable[File]) -> None:
    roots = set()
    for folder in {tuple(_parts(storage.identity(file.path))[:-1]) for file in files}:
        # Below a table's folder there may be partitions, Iceberg's "data" and "metadata", and short random prefixes.
        end = len(folder)
        while end > 1 and ("=" in folder[end - 1] or len(folder[end - 1]) <= 2):
            roots.add(folder[:end] if "=" not in folder[end - 1] else folder[: end - 1])
            end -= 1
        roots.update(
            [folder[:end], *(folder[:i] for i, part in enumerate(folder) if part in ("data", "metadata", "_delta_log"))]
        )
    for root in sorted("/".join(parts) for parts in roots if len(parts) > 2 or not parts or ":" not in parts[0]):
        for table, log in _LOGS.items():
            if _exists(root, log):
                raise InputError(
                    f"{root} is {table}, whose files also hold rows that were deleted or replaced; "
                    "export its current rows to Parquet with the engine that wrote it"
                )


def _exists(root: str, pattern: str) -> bool:
    if storage.is_local(root):
        return any(glob.iglob(f"{glob.escape(root)}/{pattern}"))
    try:
        return bool(_listed(f"{glob.escape(root)}/{pattern}"))
    except OSError:  # a role may read the data without being allowed to look beside it
        return False
