"""Scores rows against saved sketches. Each row needs only the sketch of its key, and no other row."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from gk_beam.errors import InputError
from gk_beam.files.sketch_set import SketchSet
from gk_beam.kernels.arrays import sort_into_runs
from gk_beam.row_search.scores import shares
from gk_beam.sketches.column_names import has_names
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.tables.added_columns import BOUND_COLUMNS, SCORE_COLUMNS
from gk_beam.tables.selection import Selection
from gk_beam.tables.text_models import Model, TextModel


@dataclass
class SketchScorer:
    """Saved sketches, and the settings of those at one sigma."""

    sketches: SketchSet
    settings: Settings
    _has_warned: bool = False

    @classmethod
    def of(
        cls,
        sketches: SketchSet,
        sigma: float | str | None,
        *,
        keyed: bool,
        geo: bool,
        normalize: bool,
        scale: Sequence[float] | None,
    ) -> "SketchScorer":
        """Takes from the sketches any option that was left out, and raises InputError if one disagrees with them."""
        if sketches.keyed and not keyed:
            raise InputError(f"{sketches.name} has a sketch for each key; give the rows' key, or merge the sketches")
        saved = sketches.settings_at(sigma)
        units = tuple(scale) if scale else saved.scale
        sketches.check(replace(saved, geo=geo or saved.geo, normalize=normalize or saved.normalize, scale=units))
        return cls(sketches, saved)

    def score(self, points: Points, keys: pa.Array | None) -> dict[str, pa.Array]:
        """Returns the columns that scoring adds. A row's weight is the share that it would have if it joined."""
        self.sketches.check_columns(points.coords.shape[1] if len(points) else 0)
        bounded, methods = np.zeros((3, len(points))), np.empty(len(points), object)
        distinct: list[str | None] = [None]
        codes = np.zeros(len(points), np.int64)
        if keys is not None and self.sketches.keyed:
            encoded = keys.dictionary_encode(null_encoding="encode")
            distinct, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        order, used, starts = sort_into_runs(codes) if len(points) else (codes, codes, codes)
        for code, rows in zip(used.tolist(), np.split(order, starts[1:-1]), strict=False):
            if self.sketches.keyed and not (self._has_warned or self.sketches.has_key(distinct[code])):
                message = "warning: %s has no sketch for some keys, such as %r, so their rows have density 0"
                logging.getLogger("gk_beam").warning(message, self.sketches.name, distinct[code])
                self._has_warned = True
            found = self.sketches.operand(distinct[code], self.settings).density.at(points.coords.take(rows, axis=0))
            bounded[:, rows], methods[rows] = (found.value, found.lower, found.upper), found.method
        weights = np.ones(len(points)) if points.weights is None else points.weights
        columns = bounded[0], shares(weights, bounded[0] + weights), pa.array(methods, pa.string()), *bounded[1:]
        return dict(zip((*SCORE_COLUMNS, *BOUND_COLUMNS), map(pa.array, columns), strict=True))


def select_like(
    sketches: SketchSet, selection: Selection, present: Sequence[str] | None, model: Model | None
) -> Selection:
    """Returns a selection that reads rows as the sketches' own were read, or raises InputError if it cannot.

    If it names no coordinates it gets the saved names, unless the rows' `present` columns are known to lack those.
    """
    saved, named = sketches.metadata.columns, selection.geo or selection.columns
    if not named and saved and (present is None or has_names(present, saved)):
        named, selection = saved, replace(selection, model=TextModel(model) if sketches.metadata.model else None)
    if sketches.geo and not selection.degrees:
        selection = replace(selection, degrees=True)
        named = Selection.of(named, True).geo
    sketches.check_column_order(named or ())
    if selection.model:
        sketches.check_model(selection.model.metadata)
    return replace(selection, columns=None, geo=named) if selection.degrees else replace(selection, columns=named)
