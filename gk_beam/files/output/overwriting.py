"""Keeps a command from overwriting its own inputs and outputs."""

import fnmatch
import glob
import logging
import os
from collections.abc import Hashable, Iterable, Sequence

from gk_beam.errors import InputError
from gk_beam.files import listing, storage

_LOG = logging.getLogger(__name__)


def validate_output_paths(inputs: Iterable[str | None], *paths: str | None, folders: Sequence[str] = ()) -> None:
    """Refuses, before the work, outputs that cannot be written or would replace an input or each other.

    It also warns of an output that the same command would read as input the next time.

    Args:
        inputs: The paths, globs and folders that the command reads, saved sketches included.
        paths: The files that it writes. Here and in `inputs`, None stands for a flag that was not given.
        folders: The folders that it adds files to. Those have unique names, so outputs may share a folder.
    """
    patterns = list(filter(None, inputs))
    taken = set(map(_identify, folders))
    for path in filter(None, paths):
        storage.check_writable(path)
        if _is_device(path):
            continue
        if _identify(path) in taken or _is_input(path, patterns):
            raise InputError(f"{path} is already an input or an output of this command; choose another name")
        taken.add(_identify(path))
        _warn_if_among_inputs(path, path, patterns)
    for folder in folders:
        _warn_if_among_inputs(folder, f"{folder.rstrip('/')}/file", patterns)


def _is_device(path: str) -> bool:
    """Returns whether a path is something like /dev/null or a pipe, which has no content to lose."""
    return os.path.exists(path) and not os.path.isfile(path)


def _identify(path: str) -> Hashable:
    """Returns a value that is equal for two names of one file, even hard links or names that differ only in case."""
    resolved = storage.canonical_path(path)
    if not (storage.is_local(path) and os.path.exists(resolved)):
        return resolved
    status = os.stat(resolved)
    return (status.st_dev, status.st_ino) if status.st_ino else resolved  # some network drives number every file 0


def _is_input(path: str, patterns: Iterable[str]) -> bool:
    """Returns whether the command reads this file. Listing can be slow, so it is skipped for a new local file."""
    if storage.is_local(path) and not os.path.exists(storage.canonical_path(path)):
        return False
    alike = [pattern for pattern in patterns if storage.is_local(pattern) == storage.is_local(path)]
    if any(os.path.isdir(storage.canonical_path(pattern)) and _would_match(pattern, path) for pattern in alike):
        return True  # even if it is not listed, as the state.json of a saved dataset is not
    listed = (file for pattern in alike for file in listing.match([pattern]))
    read = (each for file in listed for each in (file, *listing.find_sidecars(file.path)))
    return _identify(path) in (_identify(file.path) for file in read)


def _warn_if_among_inputs(output: str, new_file: str, patterns: Iterable[str]) -> None:
    if pattern := next((pattern for pattern in patterns if _would_match(pattern, new_file)), None):
        _LOG.warning("warning: %s is inside the input %s, so a later run may read it as input", output, pattern)


def _would_match(pattern: str, path: str) -> bool:
    """Returns whether a folder or a glob will match a file once that has been written."""
    if not glob.has_magic(pattern) and os.path.isfile(pattern):
        return False
    pattern, path = storage.canonical_path(pattern).rstrip("/"), storage.canonical_path(path)
    if path.startswith(f"{pattern}/"):
        return not listing.is_hidden(path.removeprefix(f"{pattern}/").split("/"), True)
    at_its_depth = "**" in pattern or pattern.count("/") == path.count("/")  # to fnmatch, * also matches a slash
    is_match = glob.has_magic(pattern) and at_its_depth and fnmatch.fnmatchcase(path, pattern.replace("**/", "*"))
    return is_match and not listing.is_hidden([os.path.basename(path)], False)
