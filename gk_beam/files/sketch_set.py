"""One side of many comparisons: a sketch for each sigma, and for each key if it has keys."""

import functools
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from gk_beam.errors import InputError
from gk_beam.files import listing, saved_sketches
from gk_beam.sketches.accumulator import Accumulator, restore
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.sampling.randomness import reseeded
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch, unwrap, wrap
from gk_beam.tables.adapters import objects

SketchSource = DensitySketch | bytes | str | os.PathLike[str] | Mapping[Any, DensitySketch | bytes]
_HELD = 4  # sketches that stay decoded, with their trees and counters


class SketchSet:
    """Without keys, its one sketch stands for every key. With them, a key that it lacks has no points."""

    def __init__(self, name: str, keyed: bool, sketches: Iterable[tuple[str | None, DensitySketch]]) -> None:
        self.name, self.keyed = name, keyed
        self._stored: dict[tuple[str | None, float], bytes] = {}
        self.settings: dict[float, Settings] = {}  # of the first sketch at each sigma
        self.columns = 0  # of the points as they were given
        for key, sketch in sketches:
            settings, columns = sketch.settings, unwrap(sketch).intake.columns
            if (key, settings.sigma) in self._stored:
                raise InputError(f"{name} has the key {key} twice")
            self._stored[key, settings.sigma] = sketch.to_bytes()
            self._check(self.settings.setdefault(settings.sigma, settings), settings)
            self.check_columns(columns, "another of its sketches")
            self.columns = self.columns or columns
        if not self._stored:
            raise InputError(f"{name} holds no sketch")

    @classmethod
    def read(cls, pattern: str) -> "SketchSet":
        """Several files, and windows, add up."""
        merged = saved_sketches.merged_from([file.path for file in listing.match([pattern])], None)
        keyed = any(label.keyed for label, _ in merged)
        return cls(pattern, keyed, ((label.key, sketch) for (label, _), sketch in merged.items()))

    @classmethod
    def of(cls, given: "SketchSource | SketchSet") -> "SketchSet":
        if isinstance(given, SketchSet):
            return given
        if isinstance(given, str | os.PathLike):
            return cls.read(os.fspath(given))
        pairs = given.items() if isinstance(given, Mapping) else [(None, given)]
        return cls("the baseline", isinstance(given, Mapping), ((objects.key_of(k), _sketch(v)) for k, v in pairs))

    def keys(self) -> set[str | None]:
        return {key for key, _ in self._stored} if self.keyed else set()

    def check(self, settings: Settings) -> None:
        """Refuses settings whose sketches could not be compared with these."""
        if settings.sigma not in self.settings:
            raise InputError(
                f"{self.name} has sigma {saved_sketches.listed(self.settings)}, "
                f"and cannot be compared at sigma {saved_sketches.listed([settings.sigma])}"
            )
        self._check(self.settings[settings.sigma], settings)

    def _check(self, mine: Settings, theirs: Settings) -> None:
        try:
            Accumulator(mine).check_alike(Accumulator(theirs), "compare")
        except ValueError as error:
            raise InputError(f"{self.name}: {error}") from None

    def check_columns(self, columns: int, other: str = "the input") -> None:
        if self.columns and columns not in (0, self.columns):
            raise InputError(f"{self.name} has points of dimension {self.columns}, but {other} has dimension {columns}")

    def side(self, key: str | None, settings: Settings) -> Operand:
        """Its intervals will have the `delta` of these settings."""
        side: Operand = self._sides(key if self.keyed else None, settings)
        return side

    @functools.cached_property
    def _sides(self) -> Any:
        return functools.lru_cache(_HELD)(self._opened)

    def _opened(self, key: str | None, settings: Settings) -> Operand:
        if (stored := self._stored.get((key, settings.sigma))) is None:
            return Operand(Accumulator(settings))
        sketch = wrap(restore(stored, sampling_seed=reseeded(settings, len(stored)).sampling_seed))
        return Operand(unwrap(saved_sketches.under(sketch, replace(sketch.settings, delta=settings.delta))))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sides"}


def _sketch(given: object) -> DensitySketch:
    if isinstance(given, bytes):
        return DensitySketch.from_bytes(given)
    if not isinstance(given, DensitySketch):
        kinds = "a DensitySketch, its bytes, a dict of those by key, or the path of a saved one"
        raise ValueError(f"a baseline is {kinds}, not {type(given).__name__}")
    return given
