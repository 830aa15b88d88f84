"""Merges files of sketches in one process, and makes and checks the metadata that they are saved with."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.dataset import Dataset
from gk_beam.files.output import sketch_files
from gk_beam.sketches import merging
from gk_beam.sketches.accumulator import restore
from gk_beam.sketches.column_names import format_names
from gk_beam.sketches.metadata import Metadata, are_different, combine_metadata
from gk_beam.sketches.sampling.randomness import derive_seed
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch, wrap
from gk_beam.tables.labels import Label, format_time
from gk_beam.tables.values.crs import Crs

_LOG = logging.getLogger(__name__)
_Group = tuple[Label, float]  # and the sigma


def merge_files(
    paths: Sequence[str], window_size: int | None, limits: Settings | None = None
) -> dict[_Group, DensitySketch]:
    """Merges the files' sketches into windows of this many microseconds, or if it is None, across all windows.

    Every result gets the limits that cover all the sketches. If a later sketch turns out to raise those, the files are
    read a second time, with `limits` known from the start.
    """
    merged: dict[_Group, DensitySketch] = {}
    windows: dict[_Group, set[tuple[int, int]]] = defaultdict(set)
    path_by_sigmas: dict[frozenset[float], str] = {}
    path_by_keyed: dict[bool, str] = {}
    covering, seen = limits, MetadataChecker("merge")
    for path in paths:
        sigmas = set()
        seed = derive_seed(0, storage.canonical_path(path))  # so that a merge repeats
        for label, stored in sketch_files.read_sketches(path):
            try:
                sketch = restore(stored, sampling_seed=derive_seed(seed, label, len(stored)))
                sketch.metadata = seen.add(sketch.metadata, path, geo=sketch.settings.geo)
                limits = limits or sketch.settings
                covering = merging.covering_settings([covering or limits, sketch.settings])
                limits.check_same_space(sketch.settings)
                group = Label(label.keyed, label.key, _enclosing_window(label, window_size)), sketch.settings.sigma
                if group in merged:
                    merged[group].merge(wrap(sketch))
                else:
                    merged[group] = wrap(merging.raise_limits(sketch, limits))
            except ValueError as error:
                raise InputError(f"{path}: {error}") from error
            sigmas.add(sketch.settings.sigma)
            path_by_keyed.setdefault(label.keyed, path)
            if label.window:
                windows[group].add(label.window)
        if sigmas:
            path_by_sigmas.setdefault(frozenset(sigmas), path)
        if len(path_by_keyed) > 1:
            raise InputError(f"{path_by_keyed[True]} was saved with --key, but {path_by_keyed[False]} was not")
        if len(path_by_sigmas) > 1:
            first, second = (f"{name} has sigma {format_sigmas(each)}" for each, name in path_by_sigmas.items())
            raise InputError(f"{second}, but {first}")
    for spans in windows.values():
        _check_disjoint(spans)
    if covering == limits:
        seen.warn_of_different_names()
        return merged
    merged.clear()
    return merge_files(paths, window_size, covering)


def describe_dataset(dataset: Dataset, *, chosen: bool = False) -> Metadata:
    """Returns what a sketch of these files remembers of them. `chosen` says that the user named the columns."""
    source = dataset.bindings[0].source
    columns = dataset.coordinates if source.named else ()
    inferred = len(columns) > 1 and not (chosen or source.default_columns)
    if dataset.model:
        return dataset.model.metadata._replace(columns=columns)
    return Metadata(columns, inferred, dataset.crs.identifier() if dataset.crs and not dataset.geo else "")


class MetadataChecker:
    """Checks sketches' metadata against each other. Unlike a sketch, it knows when two texts mean one system."""

    def __init__(self, verb: str) -> None:
        self._verb = verb
        self._sources: dict[Metadata, str] = {}
        self._crs = ""
        self._different_names = ""

    def add(self, metadata: Metadata, source: str, *, geo: bool) -> Metadata:
        """Returns the metadata with its system spelled as the first one was, or raises ValueError if it conflicts."""
        self._crs = self._crs or metadata.crs
        if metadata.crs not in ("", self._crs):
            if not Crs(self._crs).same_as(Crs(metadata.crs)):
                other = next(name for each, name in self._sources.items() if each.crs)
                raise ValueError(describe_crs_conflict(metadata.crs, other, self._crs))
            metadata = metadata._replace(crs=self._crs)
        if metadata not in self._sources:
            for earlier, other in self._sources.items():
                try:
                    combine_metadata(metadata, earlier, self._verb)
                except ValueError as error:
                    raise ValueError(f"{error} (the other is {other})") from None
                if not geo and are_different(earlier.columns, metadata.columns):
                    first, second = format_names(earlier.columns), format_names(metadata.columns)
                    self._different_names = f"{other} has the columns {first}, and {source} has {second}"
            self._sources[metadata] = source
        return metadata

    def warn_of_different_names(self) -> None:
        if self._different_names:
            _LOG.warning("warning: %s; they are paired in that order", self._different_names)


def describe_crs_conflict(crs: str, other: str, other_crs: str) -> str:
    """Returns the error for something whose system is not that of `other`."""
    return f"its crs is {Crs(crs)}, but {other} has another, {Crs(other_crs)}; project the points to one system"


def format_sigmas(sigmas: Iterable[float]) -> str:
    """Lists them with enough digits to tell them apart."""
    return ",".join(f"{sigma:.17g}" if float(f"{sigma:g}") != sigma else f"{sigma:g}" for sigma in sorted(sigmas))


def _format_window(window: tuple[int, int]) -> str:
    return " to ".join(map(format_time, window))


def _enclosing_window(label: Label, size: int | None) -> tuple[int, int] | None:
    if size is None:
        return None
    if label.window is None:
        raise InputError("--window needs sketches that were saved with a window")
    start = label.window[0] - label.window[0] % size
    if label.window[1] > start + size:
        span = _format_window(label.window)
        raise InputError(f"the window {span} does not fit in one --window; use a multiple of its length")
    return start, start + size


def _check_disjoint(windows: Iterable[tuple[int, int]]) -> None:
    """Refuses sliding windows, which share their points. Equal windows are parts of one, as from two sources."""
    for earlier, later in pairwise(sorted(windows)):
        if later[0] < earlier[1]:
            spans = f"{_format_window(earlier)} and {_format_window(later)}"
            raise InputError(f"the windows {spans} overlap, so points would count twice")
