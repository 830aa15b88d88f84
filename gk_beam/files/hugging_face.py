"""Tells the data files of a Hugging Face dataset from the metadata and the cached results that lie beside them."""

import json
import re
from collections.abc import Callable, Collection
from typing import Any

from gk_beam.errors import InputError
from gk_beam.files import storage

_STATE, _INFO, _SPLITS = "state.json", "dataset_info.json", "dataset_dict.json"
_CACHE_FILE = re.compile(r"cache-.*\.arrow|tmp\w{8}")  # a result of map or filter, finished or not
_SEPARATOR = re.compile(r"[/\\]")
_MAX_METADATA_BYTES = 16 << 20  # enough to list 100,000 shards


def select_data_files(paths: list[str], named: Collection[str], exists: Callable[[str, str], bool]) -> list[str]:
    """Returns the paths without those that are not part of the dataset in whose folder they lie, in its own order.

    Args:
        paths: The files that were matched.
        named: Those that the user, or a shell, named one by one.
        exists: Tells whether a folder holds a file of the given name.
    """
    folders: dict[str, dict[str, str]] = {}
    for path in paths:
        name = _SEPARATOR.split(path)[-1]
        folders.setdefault(path.removesuffix(name), {})[name] = path
    dropped: set[str] = set()
    orders: list[list[str]] = []
    for folder, files in folders.items():
        if not any(name.endswith(".arrow") or name == _STATE for name in files):
            continue
        root = folder[:-1] if folder else "."
        listed = _read_state(folder, files) if _STATE in files or exists(root, _STATE) else None
        if listed is not None and (_STATE in files or any(name in files for name in listed)):
            orders.append([files[name] for name in listed if name in files])
            own = {path for name, path in files.items() if path not in named or name.endswith((".arrow", _STATE))}
            dropped |= own - set(orders[-1])
        else:
            cached = {path for name, path in files.items() if _CACHE_FILE.fullmatch(name)}
            if 0 < len(cached) < len(files) and exists(root, _INFO):
                dropped |= cached
    paths = _reorder(paths, orders)
    for folder, files in folders.items():
        if _SPLITS in files and isinstance(splits := _read_json(files[_SPLITS]).get("splits"), list):
            inside = {path: _SEPARATOR.split(path[len(folder) :])[0] for path in paths if path.startswith(folder)}
            order = [path for split in splits for path, subfolder in inside.items() if subfolder == split]
            # A split that an earlier save left behind is no longer part of the dataset.
            dropped |= {files[_SPLITS], *(path for listed in orders for path in listed if path in inside)} - {*order}
            paths = _reorder(paths, [order])
    return [path for path in paths if path not in dropped]


def _reorder(paths: list[str], orders: list[list[str]]) -> list[str]:
    """Returns the paths with those of each order rearranged to follow it. All others keep their places."""
    following = {path: rest for order in orders for rest in [iter(order)] for path in order}
    return [next(following[path]) if path in following else path for path in paths]


def _read_state(folder: str, files: Collection[str]) -> list[str] | None:
    """Returns the names of the files that a folder's state.json lists, or None if it is some other file."""
    state = _read_json(path := folder + _STATE)
    try:
        listed = [str(entry["filename"]) for entry in state["_data_files"]]
    except (KeyError, TypeError):
        return None
    if state.get("_indices_data_files") or state.get("_indices_files"):
        raise InputError(f"{path} selects rows by an indices mapping; save the dataset again after flatten_indices()")
    if _STATE in files and (missing := [name for name in listed if name not in files]):
        raise InputError(f"{path} lists {missing[0]}, which is not among the input files; name the complete folder")
    return list(dict.fromkeys(listed))


def _read_json(path: str) -> dict[str, Any]:
    """Returns the JSON object in a file, or an empty one if it holds anything else."""
    with storage.open_file(path) as file:
        try:
            value = json.loads(file.read(_MAX_METADATA_BYTES))
        except (ValueError, RecursionError):
            return {}
    return value if isinstance(value, dict) else {}
