"""Adding up files of sketches, per key, window and sigma, in one process."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.output import sketch_files
from gk_beam.sketches.accumulator import restore
from gk_beam.sketches.sampling.randomness import derive_seed
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch, wrap
from gk_beam.tables.labels import Label, format_time

_Group = tuple[Label, float]


def merged_from(paths: Sequence[str], size: int | None) -> dict[_Group, DensitySketch]:
    merged: dict[_Group, DensitySketch] = {}
    windows: dict[_Group, set[tuple[int, int]]] = defaultdict(set)
    first: tuple[str, set[float]] | None = None
    keyed: dict[bool, str] = {}
    common: Settings | None = None
    for path in paths:
        sigmas = set()
        seed = derive_seed(0, storage.identity(path))  # so that a merge repeats
        for label, stored in sketch_files.read_sketches(path):
            try:
                sketch = wrap(restore(stored, sampling_seed=derive_seed(seed, label, len(stored))))
                group = Label(label.keyed, label.key, _enclosing(label, size)), sketch.settings.sigma
                common = _covering(common or sketch.settings, sketch.settings)
                if group in merged:
                    merged[group] = under(merged[group], common)
                    merged[group].merge(sketch)
                else:
                    merged[group] = under(sketch, common)
            except ValueError as error:
                raise InputError(f"{path}: {error}") from error
            sigmas.add(sketch.settings.sigma)
            keyed.setdefault(label.keyed, path)
            if label.window:
                windows[group].add(label.window)
        if len(keyed) > 1:
            raise InputError(f"{keyed[True]} was saved with --key, but {keyed[False]} was not")
        if sigmas:
            first = first or (path, sigmas)
            if sigmas != first[1]:
                raise InputError(f"{path} has sigma {listed(sigmas)}, but {first[0]} has sigma {listed(first[1])}")
    for spans in windows.values():
        _check_disjoint(spans)
    return {group: under(sketch, common) for group, sketch in merged.items()} if common else {}


def _covering(one: Settings, other: Settings) -> Settings:
    """The more generous of each limit, so that the order of the files does not matter."""
    if one == other:
        return one
    return replace(
        one,
        epsilon=min(one.epsilon, other.epsilon),
        delta=min(one.delta, other.delta),
        max_bytes=max(one.max_bytes, other.max_bytes),
        moments=one.moments + other.moments,
    )


def under(sketch: DensitySketch, settings: Settings) -> DensitySketch:
    """The sketch with these settings, but its own sigma. Merging refuses it if its seed or coordinates differ."""
    own = sketch.settings
    if own == settings or own == (settings := replace(settings, sigma=own.sigma)):
        return sketch
    fresh = DensitySketch(**replace(settings, sampling_seed=derive_seed(own.sampling_seed or 0, "under")).options())
    fresh.merge(sketch)
    return fresh


def listed(sigmas: Iterable[float]) -> str:
    return ",".join(f"{sigma:.17g}" if float(f"{sigma:g}") != sigma else f"{sigma:g}" for sigma in sorted(sigmas))


def _span(window: tuple[int, int]) -> str:
    return " to ".join(map(format_time, window))


def _enclosing(label: Label, size: int | None) -> tuple[int, int] | None:
    if size is None:
        return None
    if label.window is None:
        raise InputError("--window needs sketches that were saved with a window")
    start = label.window[0] - label.window[0] % size
    if label.window[1] > start + size:
        raise InputError(f"the window {_span(label.window)} does not fit in one --window; use a multiple of its length")
    return start, start + size


def _check_disjoint(windows: Iterable[tuple[int, int]]) -> None:
    """Equal windows are parts of one, as from two sources. Sliding windows share their points."""
    for earlier, later in pairwise(sorted(windows)):
        if later[0] < earlier[1]:
            raise InputError(f"the windows {_span(earlier)} and {_span(later)} overlap, so points would count twice")
