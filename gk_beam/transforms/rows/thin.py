"""A soft SELECT DISTINCT."""

import functools
import math
import numbers
import secrets
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from typing_extensions import Unpack

from gk_beam.kernels.arrays import Mask
from gk_beam.neighbours import identities
from gk_beam.neighbours.questions import HARD_RACE, NEAREST, SOFT_RACE, Question
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings, positive
from gk_beam.tables.added_columns import DROPPED_COLUMNS, ROW_POSITION
from gk_beam.tables.names import as_names
from gk_beam.transforms.rows import batches
from gk_beam.transforms.rows.batches import Batch, Roles
from gk_beam.transforms.rows.neighbourhood import Answered, Neighbourhood
from gk_beam.transforms.rows.row_transform import RowOptions, RowTransform
from gk_beam.transforms.rows.survey import surveyed


class ThinOutputs(NamedTuple):
    kept: Any  # a PCollection of tables
    dropped: Any  # likewise, with `duplicate_of` and `likeness`


def distance_of(cosine: float) -> float:
    """Between unit vectors."""
    if isinstance(cosine, bool) or not isinstance(cosine, numbers.Real) or not -1 <= cosine < 1:
        raise ValueError(f"cosine must be from -1 to just under 1, such as 0.95, not {cosine!r}")
    return math.sqrt(2 * (1 - cosine))


class Thin(RowTransform):
    """Keeps about one of each group of rows that are alike, for bounded input in the global window.

    Elements are as for `Score`. It gives `(kept, dropped)`, of tables or of rows, in no particular order. Dropped
    rows gain `duplicate_of`, the id of the kept row that is most like them, and their `likeness`.

    Each row draws a rank from the seed, its id and its point, so the result does not depend on the runner or on the
    partition. This is the exponential race of Qin Zhang's "Streaming Algorithms for Gaussian Kernel Density
    Statistics". A row of weight 0 is never kept. Past `max_bytes`, in over three dimensions, a row races only against
    its nearest lists, and the counters `rows_checked` and `rows_right` tell how often that changed nothing.

    Args:
        sigma: A row is kept with chance w / D, where D counts the rows that are at least 1% like it.
        within: In place of sigma: a row is dropped if one of better rank is this near. No two kept rows are then.
        cosine: The same for rows with at least this cosine. It normalizes, and `likeness` is the cosine.
        read: As for `MultiPassStats`.
        key: A column of the tables. A row competes only with rows of the same value.
        id: The columns that name a row; by default, all but lists and structs. Rows that agree in those and in
            their point share a rank.
        options: As for `Score`. With `rejected=True` there is a third output.
    """

    RIGHT = "decisions were right"

    def __init__(
        self,
        sigma: float | None = None,
        *,
        within: float | None = None,
        cosine: float | None = None,
        read: Any = None,
        key: str | None = None,
        id: str | Iterable[str] | None = None,
        **options: Unpack[RowOptions],
    ) -> None:
        if sum(value is not None for value in (sigma, within, cosine)) != 1:
            raise ValueError("Thin takes one of sigma, within and cosine")
        if cosine is not None:
            within, options["normalize"] = distance_of(cosine), True
        super().__init__(positive("within", within) if sigma is None else sigma, read, key, dict(options))
        self._race = HARD_RACE if sigma is None else SOFT_RACE
        self._by_cosine = cosine is not None
        self._roles = Roles("Thin", DROPPED_COLUMNS, key, as_names(id))

    def expand(self, sources: Any) -> Any:
        named = self._named(sources, self._roles)
        if named is None:
            return self._tables(sources, self._roles)
        pairs, rejected = named.pairs(sources, "Pairs", labelled=True)
        kept, dropped = self._tables(pairs, named.table_roles)
        rows = (
            named.rows(kept, "KeptRows", sources),
            named.rows(dropped, "DroppedRows", sources, DROPPED_COLUMNS, sources),
        )
        return (*rows, rejected) if self._keep_rejected else ThinOutputs(*rows)

    def _tables(self, sources: Any, roles: Roles) -> ThinOutputs:
        survey, raced = self._raced(sources, roles, keep_coords=True)
        kept = raced | "Kept" >> beam.FlatMap(_kept).with_output_types(Any)
        return ThinOutputs(kept, self._explained(survey, raced, roles))

    def _raced(self, sources: Any, roles: Roles, *, keep_coords: bool) -> tuple[Any, Any]:
        read = self._reader([(sources, roles, _as_entrants)])
        survey = surveyed(read, self._settings)
        race = Neighbourhood(
            Question(self._settings.sigma, contest=self._race), survey, check=True, keep_coords=keep_coords
        )
        raced, checks = read("Last", survey) | "Race" >> race
        self._report(checks)
        return survey, raced

    def _explained(self, survey: Any, raced: Any, roles: Roles) -> Any:
        """The row that beat another may itself be dropped, so the kept rows are searched afresh."""
        among_kept = raced | "AmongKept" >> beam.Map(_among_kept, roles).with_output_types(Any)
        search = Neighbourhood(Question(self._settings.sigma, contest=NEAREST), survey, check=False)
        answered, _ = (among_kept,) | "Nearest" >> search
        explain = functools.partial(_dropped, cosine_unit=self._settings.sigma if self._by_cosine else None)
        return answered | "Dropped" >> beam.Map(explain).with_output_types(Any)


def _as_entrants(points: Points, table: pa.Table, settings: Settings, roles: Roles) -> Batch:
    if not table.num_columns:
        raise ValueError("Thin needs a column in each table, to tell which rows it kept")
    batch = batches.as_batch(points, table, settings, roles)
    # By the point as it was given: placing it on a sphere may round differently from one machine to another.
    identity = identities.mixed(
        identities.of_points(points.coords), batches.hashed(roles.identities(table, len(batch)))
    )
    bonus = identities.race_bonus(identity, batch.members.weights, settings.seed)
    # Only rows of one id and point tie. In a pipeline nothing tells which came first, and any may stay.
    order = (
        batches.tie_breaks(batch)
        if ROW_POSITION in table.column_names
        else secrets.randbits(62) + np.arange(len(batch))
    )
    return replace(batch, members=replace(batch.members, bonus=bonus, order=order))


def won(raced: Answered) -> Mask:
    return np.asarray(raced.answers["winner"] == raced.batch.members.order)


def _kept(raced: Answered) -> Iterator[pa.Table]:
    if (kept := won(raced)).any():
        yield raced.batch.table.filter(kept)


def _among_kept(raced: Answered, roles: Roles) -> Batch:
    batch = replace(raced.batch, labels=roles.labels(raced.batch.table, len(raced.batch)))
    return batch.as_reference(won(raced), batches.tie_breaks(batch))


def _dropped(answered: Answered, cosine_unit: float | None) -> pa.Table:
    gaps2 = answered.answers["cost"].copy()
    likeness = np.exp(-0.5 * gaps2) if cosine_unit is None else 1 - 0.5 * gaps2 * cosine_unit**2
    added = {"duplicate_of": answered.matches, "likeness": pa.array(likeness, mask=np.isinf(gaps2))}
    return batches.widened(answered.batch.table, added)
