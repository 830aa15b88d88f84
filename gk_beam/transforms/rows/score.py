"""Gives every row its density."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import apache_beam as beam

from gk_beam.neighbours.planners import DensityPlanner
from gk_beam.neighbours.query_kinds import DENSITY_PHRASE
from gk_beam.row_search.batches import (
    TableColumns,
    to_references,
    to_search_batch,
)
from gk_beam.row_search.scores import add_scores, query_kind, to_queries
from gk_beam.sketches.settings import EXACT_SEARCH_BYTES, Settings
from gk_beam.tables.added_columns import AGAINST_COLUMNS, SCORE_COLUMNS
from gk_beam.tables.names import as_names
from gk_beam.tables.selection import Selection
from gk_beam.tables.text_models import Model
from gk_beam.transforms.rows.neighbour_search import NeighbourSearch
from gk_beam.transforms.rows.search_transform import SearchInput, SearchTransform


class Score(SearchTransform):
    """Gives each row its density D and its share w / D of the diversity index, for bounded input in the global window.

    An element is a pair of points (a 2-D array or `Points`) and a `pyarrow.Table` with the same rows. The output is
    those tables with `density`, `weight` and `method` added, in no particular order. Rows are taken too, and come back
    with those fields, if they have a schema or if `columns` or `geo` names their coordinates.

    Up to three dimensions each density is within 1% (method "cells"). In more, it is "exact" while the distinct points
    fit in `max_bytes`, by default 256 MiB. Beyond that it is "sampled": the nearest k-means lists are summed, and the
    rest is sampled. Then 1,000 rows are also scored exactly. This is the exact check, and the counters `rows_checked`
    and `rows_right` say how many of those rows were within 5%.

    Tables may have an int64 column "gk_beam.position", with a different value in every row. Of equally near rows,
    `nearest` is then the one with the lowest position.

    Args:
        sigma: The distance at which two points are 61% alike, in the points' units.
        read: A transform that turns the elements, such as file names, into pairs. It is applied once in each pass, so
            that the runner need not hold the rows in between. It applies to `against` too.
        against: Another such collection, among whose rows the densities are taken. It adds `nearest`, the id of the
            row there that is most alike, and their `likeness`. `weight` is then w / (w + D).
        key: One column. A row sees only rows with the same value.
        id: The columns of `against` that `nearest` gives, as a struct if there are several. The default is all
            but lists and structs, or for rows the whole row.
        columns: For rows: the coordinates, or one column of vectors or geometry. The default is as for `ToPoints`.
        geo: True if the points are latitude and longitude in degrees, and distances are in metres. For rows it may
            name those columns, in place of `columns`.
        text: For rows: one column of texts to embed, in place of `columns`. It implies `normalize`.
        model: For `text`: the name or folder of a sentence-transformers model, or a function from a list of texts to
            their vectors. The default is WordLlama.
        weight: For rows: a column of weights. If it is named "weight", the output's `weight` replaces it.
        dimension: For rows: the length of a vector. Without it, a worker keeps to the length that it has seen most.
        rejected: For rows: whether to give the unusable ones as a last output, of `RejectedRow`. Otherwise such a row
            fails the job.
        check_sink: A transform that takes the result of the exact check, which is otherwise logged. It gets one pair
            `(rows_checked, rows_right)`, which is (0, 0) if the whole search was exact.
        epsilon: With k-means lists, a smaller value probes more lists and samples more rows.
        delta: Accepted so that a sketch's options can be passed on. It has no effect.
        max_bytes: In over three dimensions, a key is searched exactly while its distinct points fit in this.
        seed: Chooses the samples from which k-means lists are built and checked.
        moments: Accepted like `delta`, with no effect.
        normalize: Scale each point to unit length.
        scale: One unit a column, to divide it by.
        sampling_seed: Accepted like `delta`, with no effect.
    """

    CHECK_PHRASE = DENSITY_PHRASE

    def __init__(
        self,
        sigma: float,
        *,
        read: "beam.PTransform[Any, Any] | None" = None,
        against: beam.pvalue.PCollection[Any] | None = None,
        key: str | None = None,
        id: str | Iterable[str] | None = None,
        columns: str | Iterable[str] | None = None,
        geo: bool | str | Iterable[str] | None = False,
        text: str | None = None,
        model: Model | None = None,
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
        selection = Selection.of(columns, geo, weight, key, text, model)
        geo, normalize = selection.degrees, normalize or text is not None
        settings = Settings(sigma, epsilon, delta, max_bytes, seed, moments, geo, normalize, scale, sampling_seed)
        super().__init__(selection, settings, dimension, read, rejected, check_sink, against)
        added = SCORE_COLUMNS if against is None else SCORE_COLUMNS + AGAINST_COLUMNS
        self._columns = TableColumns("Score", added, key)
        self._against_columns = TableColumns("Score", (), key, as_names(id))

    def expand(self, elements: beam.pvalue.PCollection[Any]) -> Any:
        codec, against = self._row_codec(elements, self._columns, with_ids=False), self._against
        if codec is None:
            return self._score_tables(elements, self._columns, against, self._against_columns)
        against_codec = replace(codec, columns=self._against_columns, with_ids=True)
        pairs, against, rejected = self._encode(elements, codec, against_codec)
        tables = self._score_tables(pairs, codec.encoded_columns, against, against_codec.encoded_columns)
        rows = against_codec.decode(tables, "Decode", elements, self._columns.added, self._against)
        return (rows, rejected) if self._keep_rejected else rows

    def _score_tables(self, pairs: Any, columns: TableColumns, against: Any, against_columns: TableColumns) -> Any:
        inputs = [SearchInput(pairs, columns, to_search_batch)]
        if against is not None:
            inputs = [SearchInput(pairs, columns, to_queries), SearchInput(against, against_columns, to_references)]
        kind = query_kind(self._settings, against=against is not None)
        plan, batches = self._plan(inputs, DensityPlanner(self._settings))
        searched, checks = batches | NeighbourSearch(kind, plan, check=True)
        self._report_checks(plan, checks)
        return searched | "AddScores" >> beam.Map(add_scores, beam.pvalue.AsSingleton(plan)).with_output_types(Any)
