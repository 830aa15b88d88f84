"""The first and last steps of thinning: each row draws a rank, and in the end is kept or dropped for another.

The soft race is decided here too. It is one search, and a second that finds the nearest kept row for each dropped row.
"""

import secrets
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gk_beam.kernels.arrays import Floats, Mask
from gk_beam.neighbours import race, row_hashes
from gk_beam.neighbours.thinning import Thinning, to_likeness
from gk_beam.row_search import batches
from gk_beam.row_search.batches import SearchBatch, TableColumns
from gk_beam.row_search.shards import SearchedBatch
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings
from gk_beam.tables.added_columns import AGAINST_SET, DUPLICATE_IN, INPUT_SET
from gk_beam.tables.values import preferences

_RANDOM_ID_BITS = 42  # of a search id that is not a position; its other 20 bits are a hash


class Decisions(NamedTuple):
    """Which rows of a batch are kept, and the columns to add to the others."""

    is_kept: Mask
    explanation: dict[str, pa.Array]


def explanation_of(
    duplicate_of: pa.Array, likeness: Floats, has_match: Mask, in_against: Mask | None = None
) -> dict[str, pa.Array]:
    """Returns the columns to add to some dropped rows. `in_against` is given only if there is a fixed set."""
    columns = {"duplicate_of": duplicate_of, "likeness": pa.array(likeness, mask=~has_match)}
    if in_against is not None:
        columns[DUPLICATE_IN] = pa.array([INPUT_SET, AGAINST_SET]).take(
            pa.array(in_against.astype(np.int8), mask=~has_match)
        )
    return columns


def draw_ranks(
    points: Points, table: pa.Table, settings: Settings, columns: TableColumns, *, thinning: Thinning, with_ids: bool
) -> SearchBatch:
    """Makes a batch in which each row's bias stands for its rank.

    The rank hashes the point as it was given: placing it on a sphere may round differently from one machine to another.
    Only rows of one id and point tie. Without positions nothing tells those apart, so random search ids pick one. Those
    begin with the hash, so that of two equally near rows the same one is the match in every run.
    """
    if not table.num_columns:
        raise ValueError("Thin needs a column in each table, to tell which rows it kept")
    batch = batches.to_search_batch(points, table, settings, columns)
    id_hashes = batches.hash_values(columns.ids_of(table, len(batch)))
    hashes = row_hashes.combine(batches.hash_given_points(points.coords, table), id_hashes)
    if (search_ids := batches.positions_of(table)) is None:
        random_bits = (secrets.randbits(_RANDOM_ID_BITS) + np.arange(len(batch))) % (1 << _RANDOM_ID_BITS)
        search_ids = (hashes >> np.uint64(2 + _RANDOM_ID_BITS)).astype(np.int64) << _RANDOM_ID_BITS | random_bits
    rows = replace(
        batch.rows, biases=race.draw_biases(hashes, batch.rows.weights, settings.seed), search_ids=search_ids
    )
    if thinning.only_against:  # these are no reference rows, so a small fixed set is searched exactly
        rows = replace(rows, weights=np.zeros(len(rows)))
    if columns.prefer is not None:
        values = preferences.from_column(table[columns.prefer].combine_chunks(), columns.prefer)
        rows = replace(rows, preferences=preferences.orient(values, lowest=thinning.prefer is None))
    return replace(batch, rows=rows, ids=columns.reported_ids(table, len(batch)) if with_ids else None)


def to_fixed_set(
    points: Points, table: pa.Table, settings: Settings, columns: TableColumns, *, with_ids: bool
) -> SearchBatch:
    """Makes a batch of the rows of `against`."""
    batch = batches.to_references(points, table, settings, columns)
    return batch if with_ids else replace(batch, ids=None)


def race_decisions(raced: SearchedBatch) -> tuple[pa.Table, Decisions]:
    """Decides the rows of a soft race, without explaining those that are dropped."""
    return raced.batch.table, Decisions(race.kept_mask(raced.batch.rows, raced.results), {})


def kept_as_references(raced: SearchedBatch, columns: TableColumns) -> SearchBatch:
    """Makes a batch for the second search, in which the dropped rows look for the nearest kept row."""
    table, (is_kept, _) = race_decisions(raced)
    return replace(raced.batch.for_nearest_search(is_kept, columns), table=pa.table({}), carried=(table, is_kept))


def explained_decisions(searched: SearchedBatch) -> tuple[pa.Table, Decisions]:
    """Takes the results of that second search."""
    (table, is_kept), distances2 = searched.batch.carried, searched.results["cost"]
    likeness = to_likeness(distances2, 1.0, as_cosine=False)
    return table, Decisions(is_kept, explanation_of(searched.match_ids, likeness, np.isfinite(distances2)))
