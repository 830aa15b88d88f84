"""A density for every row."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton
from typing_extensions import Unpack

from gk_beam.neighbours.questions import NEAREST, Question
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.tables.names import as_names
from gk_beam.transforms.multipass.rereading import require_batch
from gk_beam.transforms.rows import batches
from gk_beam.transforms.rows.batches import Batch, Roles
from gk_beam.transforms.rows.neighbourhood import Answered, Neighbourhood
from gk_beam.transforms.rows.row_transform import RowOptions, RowTransform
from gk_beam.transforms.rows.survey import Survey, surveyed

COLUMNS = ("density", "weight", "method")
AGAINST_COLUMNS = ("nearest", "likeness")
_OWN_WEIGHT = "gk_beam.weight"  # a column, for a row that is no source


class Score(RowTransform):
    """Each row's density D and its share w / D of the diversity index, for bounded input in the global window.

    An element is a pair of points (a 2-D array or `Points`) and a `pyarrow.Table` with the same rows. The output is
    those tables with `density`, `weight` and `method` added, in no particular order. Rows are taken too, and come back
    with those fields, if they have a schema or if `columns` or `geo` names their coordinates.

    Up to three dimensions each density is within 1% (method "cells"). In more, it is "exact" while the distinct points
    fit in `max_bytes`, by default 256 MiB. Beyond that it is "sampled": the nearest k-means lists are summed, and the
    rest is sampled, more of both for a smaller `epsilon`. Then 1,000 rows are also scored exactly, and the counters
    `rows_checked` and `rows_right` say how many of those were within 5%.

    Args:
        read: As for `MultiPassStats`. It applies to `against` too.
        against: Another such collection, among whose rows the densities are taken. It adds `nearest`, the id of the
            row there that is most alike, and their `likeness`. `weight` is then w / (w + D).
        key: A column of the tables. A row sees only rows with the same value.
        id: The columns of `against` that `nearest` gives, as a struct if there are several. The default is all
            but lists and structs.
        options: Those of `DensitySketch`; and for rows `columns`, `geo`, `weight` and `dimension`, as for `ToPoints`.
            An unusable row fails the job, unless `rejected=True`: then the output is `(scored, rejected)`.
    """

    RIGHT = "densities were within 5%"

    def __init__(
        self,
        sigma: float,
        *,
        read: Any = None,
        against: Any = None,
        key: str | None = None,
        id: str | Iterable[str] | None = None,
        **options: Unpack[RowOptions],
    ) -> None:
        super().__init__(sigma, read, key, dict(options))
        self._against = against
        self._roles = Roles("Score", COLUMNS + AGAINST_COLUMNS * (against is not None), key)
        self._reference_roles = Roles("Score", (), key, as_names(id))

    def expand(self, sources: Any) -> Any:
        named, against = self._named(sources, self._roles), self._against
        if against is not None:
            require_batch(against, "Score")
        if named is None:
            return self._tables(sources, self._roles, against, self._reference_roles)
        pairs, rejected = named.pairs(sources, "Pairs", labelled=False)
        reference = replace(named, roles=self._reference_roles)
        if against is not None:
            against, more = reference.pairs(against, "ReferencePairs", labelled=True)
            rejected = (rejected, more) | "Rejected" >> beam.Flatten() if self._keep_rejected else None
        tables = self._tables(pairs, replace(named.table_roles, ids=None), against, reference.table_roles)
        rows = reference.rows(tables, "Rows", sources, self._roles.added, self._against)
        return (rows, rejected) if self._keep_rejected else rows

    def _tables(self, sources: Any, roles: Roles, against: Any, reference_roles: Roles) -> Any:
        settings, question = self._settings, Question(self._settings.sigma, density=True)
        sides: list[Any] = [(sources, roles, batches.as_batch)]
        if against is not None:
            question = replace(question, contest=NEAREST)
            sides = [(sources, roles, _as_targets), (against, reference_roles, _as_reference)]
        read = self._reader(sides)
        survey = surveyed(read, settings)
        answered, checks = read("Last", survey) | Neighbourhood(question, survey, check=True)
        self._report(checks)
        return answered | "Tables" >> beam.Map(_scored, AsSingleton(survey)).with_output_types(Any)


def _as_targets(points: Points, table: pa.Table, settings: Settings, roles: Roles) -> Batch:
    batch = batches.as_batch(points, table, settings, roles)
    batch = replace(batch, table=batches.widened(table, {_OWN_WEIGHT: pa.array(batch.members.weights)}))
    return batch.as_reference(~batch.asks, np.zeros(len(batch), np.int64))


def _as_reference(points: Points, table: pa.Table, settings: Settings, roles: Roles) -> Batch:
    batch = replace(batches.as_batch(points, table, settings, roles), labels=roles.labels(table, len(points)))
    return batch.as_reference(batch.asks, batches.tie_breaks(batch))


def _scored(answered: Answered, survey: Survey) -> pa.Table:
    (batch, answers, matches, in_lists), layout = answered, survey.layout
    table, weights, densities = batch.table, batch.members.weights, answers["density"].copy()
    if matches is not None:
        table, weights = table.drop_columns(_OWN_WEIGHT), table[_OWN_WEIGHT].to_numpy()
    whole = densities if matches is None else densities + weights
    usual = "cells" if layout.on_grid and layout.census.sources else "exact"
    added = {
        "density": pa.array(densities),
        "weight": pa.array(np.divide(weights, whole, out=np.zeros(len(weights)), where=weights > 0)),
        "method": pa.array([usual, "sampled"]).take(in_lists.astype(np.int8)),
    }
    if matches is not None:
        added |= {"nearest": matches, "likeness": pa.array(np.exp(-0.5 * answers["cost"]))}
    return batches.widened(table, added)
