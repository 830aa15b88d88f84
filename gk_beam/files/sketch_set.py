"""Saved sketches as one operand of many comparisons: a sketch for each sigma, and for each key if it has keys."""

import copy
import functools
import os
import pickle
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Union

from gk_beam.errors import InputError
from gk_beam.files import listing, storage
from gk_beam.files.saved_sketches import MetadataChecker, describe_crs_conflict, format_sigmas, merge_files
from gk_beam.sketches import merging
from gk_beam.sketches.accumulator import Accumulator, restore
from gk_beam.sketches.column_names import format_names
from gk_beam.sketches.comparing.choice import compare
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.metadata import NO_METADATA, Metadata, are_reordered, check_same_model, combine_metadata
from gk_beam.sketches.sampling.randomness import derive_settings
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch, unwrap
from gk_beam.tables.adapters import objects
from gk_beam.tables.labels import Label
from gk_beam.tables.values.crs import Crs

SketchSource = Union[DensitySketch, bytes, str, os.PathLike[str], Mapping[Any, DensitySketch | bytes], "SketchSet"]
_CACHED_OPERANDS = 4  # sketches that stay decoded, with their trees and counters


def open_operand(stored: bytes | None, settings: Settings) -> Operand:
    """Decodes a sketch for comparing, with the `delta` of these settings. None stands for a sketch of no points."""
    if stored is None:
        return Operand(Accumulator(settings))
    sketch = restore(stored, sampling_seed=derive_settings(settings, len(stored)).sampling_seed)
    sketch.metadata = NO_METADATA  # a `SketchSet` checks it once for all its sketches
    return Operand(merging.with_settings(sketch, replace(sketch.settings, delta=settings.delta)))


class SketchSet:
    """Without keys, its one sketch stands for every key. With them, a key that it lacks has no points."""

    def __init__(self, name: str, keyed: bool, sketches: Iterable[tuple[str | None, DensitySketch]]) -> None:
        self.name, self.keyed = name, keyed
        self.settings: dict[float, Settings] = {}  # of the first sketch at each sigma
        self.columns = 0  # how many coordinates the points were given with
        self.metadata = NO_METADATA  # of all the sketches together
        self._stored: dict[tuple[str | None, float], bytes] = {}
        self._path: str | None = None  # where `_stored` is, if it has been left out
        seen = MetadataChecker("compare")
        for key, sketch in sketches:
            settings, columns = sketch.settings, unwrap(sketch).input_buffer.columns
            if (key, settings.sigma) in self._stored:
                raise InputError(f"{name} has the key {key} twice")
            self._stored[key, settings.sigma] = sketch.to_bytes()
            self.settings.setdefault(settings.sigma, settings)
            self.check(settings)
            self.check_columns(columns, "another of its sketches")
            self.columns = self.columns or columns
            metadata = seen.add(unwrap(sketch).metadata, f"another sketch of {name}", geo=settings.geo)
            self.metadata = combine_metadata(self.metadata, metadata)
        if not self._stored:
            raise InputError(f"{name} holds no sketch")

    @classmethod
    def of(cls, source: SketchSource) -> "SketchSet":
        """Takes a transform's argument. The sketches of several files, and of several windows, are merged."""
        if isinstance(source, SketchSet):
            return source
        if isinstance(source, str | os.PathLike):
            merged = merge_files([file.path for file in listing.match([os.fspath(source)])], None)
            keyed = any(label.keyed for label, _ in merged)
            return cls(os.fspath(source), keyed, ((label.key, sketch) for (label, _), sketch in merged.items()))
        pairs = source.items() if isinstance(source, Mapping) else [(None, source)]
        sketches = ((objects.key_to_text(key), _as_sketch(value)) for key, value in pairs)
        return cls("the baseline", isinstance(source, Mapping), sketches)

    @property
    def geo(self) -> bool:
        """Whether the points are latitude and longitude."""
        return next(iter(self.settings.values())).geo

    @property
    def crs(self) -> Crs | None:
        """The coordinate reference system that the sketches were saved with, if any."""
        return Crs.of(self.metadata.crs)

    def share(self, path: str) -> "SketchSet":
        """Returns a copy that keeps its sketches in this file, which workers can read, and so out of a job's graph."""
        with storage.atomic_write(path) as file:
            pickle.dump(self._stored, file, pickle.HIGHEST_PROTOCOL)
        shared = copy.copy(self)
        shared._path = path
        return shared

    def keys(self) -> set[str | None]:
        return {key for key, _ in self._load()} if self.keyed else set()

    def check(self, settings: Settings) -> None:
        """Refuses settings whose sketches could not be compared with these."""
        if settings.sigma not in self.settings:
            sigmas, wanted = format_sigmas(self.settings), format_sigmas([settings.sigma])
            raise InputError(f"{self.name} has sigma {sigmas}, and cannot be compared at sigma {wanted}")
        try:
            self.settings[settings.sigma].check_same_space(settings, "compare")
        except ValueError as error:
            raise InputError(f"{self.name}: {error}") from None

    def check_columns(self, columns: int, other: str = "the input") -> None:
        if self.columns and columns not in (0, self.columns):
            raise InputError(f"{self.name} has points of dimension {self.columns}, but {other} has dimension {columns}")

    def check_column_order(self, names: tuple[str, ...], advice: str = "") -> None:
        """Refuses coordinates that have the saved names in another order. `advice` ends the error's message."""
        if are_reordered(self.metadata.columns, names):
            raise InputError(
                f"{self.name} was saved from the columns {format_names(self.metadata.columns)}, and the input's are in "
                f"another order: {format_names(names)}; name them in the saved order{advice}"
            )

    def check_crs(self, crs: str, source: str) -> None:
        """Refuses points from `source` if both they and the sketches have a coordinate system, and not the same one."""
        if crs and self.crs and not self.crs.same_as(Crs(crs)):
            raise InputError(f"{source}: {describe_crs_conflict(crs, self.name, self.metadata.crs)}")

    def check_model(self, metadata: Metadata) -> None:
        """Refuses points that another model embedded."""
        try:
            check_same_model(self.metadata, metadata, "compare")
        except ValueError as error:
            raise InputError(f"{self.name}: {error}") from None

    def check_metadata(self, other: "SketchSet") -> None:
        """Refuses other sketches whose columns or coordinate system conflict with these."""
        seen = MetadataChecker("compare")
        try:
            for sketches in (self, other):
                seen.add(sketches.metadata, sketches.name, geo=sketches.geo)
        except ValueError as error:
            raise InputError(f"{other.name}: {error}") from None
        seen.warn_of_different_names()

    def compare(self, other: "SketchSet", settings: Sequence[Settings]) -> list[tuple[Label, Comparison]]:
        """Compares these sketches (a) with the others (b), key by key, in this process."""
        self.check_metadata(other)
        labels = [Label(True, key) for key in self.keys() | other.keys()] or [Label()]
        return [(x, compare(self.operand(x.key, s), other.operand(x.key, s))) for s in settings for x in labels]

    def operand(self, key: str | None, settings: Settings) -> Operand:
        """Returns this key's sketch at the sigma of these settings, ready for comparing."""
        operand: Operand = self._cached_open(key if self.keyed else None, settings)
        return operand

    @functools.cached_property
    def _cached_open(self) -> Any:
        return functools.lru_cache(_CACHED_OPERANDS)(self._open)

    def _open(self, key: str | None, settings: Settings) -> Operand:
        return open_operand(self._load().get((key, settings.sigma)), settings)

    def _load(self) -> dict[tuple[str | None, float], bytes]:
        if self._path and not self._stored:
            with storage.open_file(self._path) as file:
                self._stored = pickle.load(file)
        return self._stored

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_cached_open"}
        return state | {"_stored": {}} if self._path else state


def _as_sketch(value: object) -> DensitySketch:
    if isinstance(value, bytes):
        return DensitySketch.from_bytes(value)
    if not isinstance(value, DensitySketch):
        kinds = "a DensitySketch, its bytes, a dict of those by key, or the path of a saved one"
        raise ValueError(f"a baseline is {kinds}, not {type(value).__name__}")
    return value
