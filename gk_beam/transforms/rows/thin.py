"""Keeps about one of each group of rows that are alike: a soft SELECT DISTINCT.

It takes two neighbour searches. The first is the exponential race, which `gk_beam.neighbours.race` defines: each row
draws a random rank, and is kept unless a row near it has a low enough one. The second finds the nearest kept row for
each dropped row. The race cannot tell that, since the row that beat another may itself be dropped.
"""

import secrets
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from gk_beam.neighbours import race, row_hashes
from gk_beam.neighbours.query_kinds import NEAREST, QueryKind
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings, flag, positive
from gk_beam.tables.adapters.arrow import take_rows
from gk_beam.tables.added_columns import DROPPED_COLUMNS
from gk_beam.tables.names import as_names
from gk_beam.tables.selection import Selection
from gk_beam.transforms.rows import search_batches
from gk_beam.transforms.rows.neighbour_search import NeighbourSearch, SearchedBatch
from gk_beam.transforms.rows.search_batches import SearchBatch, TableColumns
from gk_beam.transforms.rows.search_transform import EXACT_SEARCH_BYTES, SearchInput, SearchTransform


class ThinOutputs(NamedTuple):
    """The two collections that `Thin` gives, of tables or of rows."""

    kept: beam.pvalue.PCollection[Any]
    dropped: beam.pvalue.PCollection[Any]


class Thin(SearchTransform):
    """Keeps about one of each group of rows that are alike, for bounded input in the global window.

    Elements are as for `Score`. It gives `(kept, dropped)`, of tables or of rows, in no particular order. Dropped
    rows gain `duplicate_of`, the id of the kept row that is most like them, and their `likeness`. That row may be
    farther off than `within`. With k-means lists it is approximate. It is null if the probed lists have no kept row
    or, with tiles, if none is within 10 times `sigma` or `within`.

    Each row draws a rank E / w, where w is its weight and E is exponential, and a low rank beats the rows near it. This
    is the exponential race of Qin Zhang's "Streaming Algorithms for Gaussian Kernel Density Statistics". E is a hash of
    the seed, the row's id and its point, so the result does not depend on the runner or on how the input is split. A
    row of weight 0 is never kept.

    Past `max_bytes`, in over three dimensions, a row competes only within its nearest k-means lists. Then 1,000 rows
    are also decided exactly. This is the exact check, and the counters `rows_checked` and `rows_right` give its result.

    Tables may have an int64 column "gk_beam.position", with a different value in every row. Of rows that tie, the one
    with the lowest position is then kept, or named as `duplicate_of`. Without it, one of them is kept at random.

    Args:
        sigma: A row is kept with probability w / D, where D sums weight times likeness over the rows whose likeness to
            it is at least 0.01.
        within: In place of sigma: a row is dropped if one of lower rank is this near. So no two kept rows are
            this near, unless the search is approximate.
        cosine: The same for rows with at least this cosine. It normalizes, and `likeness` is the cosine.
        read: A transform that turns the elements, such as file names, into pairs. It is applied once in each pass, so
            that the runner need not hold the rows in between.
        key: One column. A row competes only with rows of the same value.
        id: The columns that identify a row; by default, all but lists and structs. Rows that agree in those and in
            their point draw the same random number.
        explain: Whether dropped rows gain `duplicate_of` and `likeness`. False saves the second search.
        columns: For rows: the coordinates, or one column of vectors or geometry. The default is as for `ToPoints`.
        geo: True if the points are latitude and longitude in degrees, and distances are in metres. For rows it may
            name those columns, in place of `columns`.
        weight: For rows: a column of weights.
        dimension: For rows: the length of a vector. Without it, a worker keeps to the length that it has seen most.
        rejected: For rows: whether to give the unusable ones as a last output, of `RejectedRow`. Otherwise such a row
            fails the job.
        check_sink: A transform that takes the result of the exact check, which is otherwise logged. It gets one pair
            `(rows_checked, rows_right)`, which is (0, 0) if the whole search was exact.
        epsilon: With k-means lists, a smaller value probes more lists.
        delta: Accepted so that a sketch's options can be passed on. It has no effect.
        max_bytes: In over three dimensions, a key is searched exactly while its distinct points fit in this.
        seed: Chooses the ranks, and so which rows are kept.
        moments: Accepted like `delta`, with no effect.
        normalize: Scale each point to unit length.
        scale: One unit a column, to divide it by.
        sampling_seed: Accepted like `delta`, with no effect.
    """

    CHECK_PHRASE = "decisions were right"

    def __init__(
        self,
        sigma: float | None = None,
        *,
        within: float | None = None,
        cosine: float | None = None,
        read: "beam.PTransform[Any, Any] | None" = None,
        key: str | None = None,
        id: str | Iterable[str] | None = None,
        explain: bool = True,
        columns: str | Iterable[str] | None = None,
        geo: bool | str | Iterable[str] | None = False,
        weight: str | None = None,
        dimension: int | None = None,
        rejected: bool = False,
        check_sink: "beam.PTransform[Any, Any] | None" = None,
        epsilon: float = 0.02,
        delta: float = 0.05,
        max_bytes: int = EXACT_SEARCH_BYTES,
        seed: int = 0,
        moments: tuple[int, ...] = (2,),
        normalize: bool = False,
        scale: tuple[float, ...] | None = None,
        sampling_seed: int | None = None,
    ) -> None:
        if sum(value is not None for value in (sigma, within, cosine)) != 1:
            raise ValueError("Thin takes one of sigma, within and cosine")
        self._match_rule = race.HARD_RACE if sigma is None else race.SOFT_RACE
        if cosine is not None:
            within, normalize = race.cosine_to_distance(cosine), True
        sigma = positive("within", within) if sigma is None else sigma
        selection = Selection.of(columns, geo, weight, key)
        geo = selection.degrees
        settings = Settings(sigma, epsilon, delta, max_bytes, seed, moments, geo, normalize, scale, sampling_seed)
        super().__init__(selection, settings, dimension, read, rejected, check_sink)
        self._by_cosine, self._explain = cosine is not None, flag("explain", explain)
        self._columns = TableColumns("Thin", DROPPED_COLUMNS if explain else (), key, as_names(id))

    def expand(self, elements: beam.pvalue.PCollection[Any]) -> Any:
        if (codec := self._row_codec(elements, self._columns, with_ids=True)) is None:
            return self._thin_tables(elements, self._columns)
        pairs, rejected = codec.encode(elements, "Encode")
        tables = self._thin_tables(pairs, codec.encoded_columns)
        kept = codec.decode(tables.kept, "DecodeKept", elements)
        dropped = codec.decode(tables.dropped, "DecodeDropped", elements, self._columns.added, elements)
        return (kept, dropped, rejected) if self._keep_rejected else ThinOutputs(kept, dropped)

    def _thin_tables(self, pairs: Any, columns: TableColumns) -> ThinOutputs:
        sigma, inputs = self._settings.sigma, [SearchInput(pairs, columns, _draw_ranks)]
        plan, raced = self._search(QueryKind(sigma, match_rule=self._match_rule), inputs, keep_coords=self._explain)
        kept = raced | "Kept" >> beam.FlatMap(_select, kept=True).with_output_types(Any)
        if not self._explain:
            return ThinOutputs(kept, raced | "Dropped" >> beam.FlatMap(_select, kept=False).with_output_types(Any))
        batches = raced | "KeptAsReferences" >> beam.Map(_kept_as_references, columns).with_output_types(Any)
        searched, _ = (batches,) | "Nearest" >> NeighbourSearch(QueryKind(sigma, match_rule=NEAREST), plan, check=False)
        dropped = searched | "Dropped" >> beam.Map(_add_duplicate_of, sigma, self._by_cosine).with_output_types(Any)
        return ThinOutputs(kept, dropped)


def _draw_ranks(points: Points, table: pa.Table, settings: Settings, columns: TableColumns) -> SearchBatch:
    """Makes a batch for the race, in which each row's bias stands for its rank.

    The rank hashes the point as it was given: placing it on a sphere may round differently from one machine to another.
    Only rows of one id and point tie. Without positions nothing tells those apart, so random search ids pick one.
    """
    if not table.num_columns:
        raise ValueError("Thin needs a column in each table, to tell which rows it kept")
    batch = search_batches.to_search_batch(points, table, settings, columns)
    id_hashes = search_batches.hash_values(columns.ids_of(table, len(batch)))
    hashes = row_hashes.combine(row_hashes.hash_points(points.coords), id_hashes)
    biases = race.draw_biases(hashes, batch.rows.weights, settings.seed)
    if (search_ids := search_batches.positions_of(table)) is None:
        search_ids = secrets.randbits(62) + np.arange(len(batch))
    return replace(batch, rows=replace(batch.rows, biases=biases, search_ids=search_ids))


def _select(raced: SearchedBatch, kept: bool) -> Iterator[pa.Table]:
    """Yields a table of the batch's kept rows, or of its dropped ones, unless it would be empty."""
    if (is_selected := race.kept_mask(raced.batch.rows, raced.results) == kept).any():
        yield take_rows(raced.batch.table, np.flatnonzero(is_selected))


def _kept_as_references(raced: SearchedBatch, columns: TableColumns) -> SearchBatch:
    """Makes a batch for the second search, in which the dropped rows look for the nearest kept row."""
    return raced.batch.for_nearest_search(race.kept_mask(raced.batch.rows, raced.results), columns)


def _add_duplicate_of(searched: SearchedBatch, sigma: float, by_cosine: bool) -> pa.Table:
    squared_sigmas = searched.results["cost"].copy()  # the squared distance to the match, or infinity if there is none
    likeness = 1 - 0.5 * squared_sigmas * sigma**2 if by_cosine else np.exp(-0.5 * squared_sigmas)
    added = {"duplicate_of": searched.match_ids, "likeness": pa.array(likeness, mask=np.isinf(squared_sigmas))}
    return search_batches.append_columns(searched.batch.table, added)
