"""Merges files of sketches, for each key, window and sigma, in one process."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.output import sketch_files
from gk_beam.sketches import merging
from gk_beam.sketches.accumulator import restore
from gk_beam.sketches.sampling.randomness import derive_seed
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch, wrap
from gk_beam.tables.labels import Label, format_time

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
    covering = limits
    for path in paths:
        sigmas = set()
        seed = derive_seed(0, storage.canonical_path(path))  # so that a merge repeats
        for label, stored in sketch_files.read_sketches(path):
            try:
                sketch = restore(stored, sampling_seed=derive_seed(seed, label, len(stored)))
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
        return merged
    merged.clear()
    return merge_files(paths, window_size, covering)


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
