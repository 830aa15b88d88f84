"""`Score` against saved sketches, which needs no shuffle and so works in any windowing."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from gk_beam.files.sketch_scorer import SketchScorer
from gk_beam.row_search.batches import append_columns
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.points import Points
from gk_beam.tables.adapters import objects
from gk_beam.tables.added_columns import KEY
from gk_beam.tables.elements import ValidatedElements
from gk_beam.tables.table import TableSchema
from gk_beam.tables.values import keys
from gk_beam.transforms.rows import schemas
from gk_beam.transforms.rows.rebatching import is_pair, validate_pair
from gk_beam.transforms.rows.row_batcher import RowBuffer
from gk_beam.transforms.rows.row_codec import EncodeRowsFn, RowCodec, row_like

_INPUT = TableSchema(name="the input", columns=())


def score_against_sketches(elements: Any, codec: RowCodec, scorer: SketchScorer) -> tuple[Any, Any]:
    """Returns the scored rows or tables, and the rejected rows."""
    if (fields := schemas.fields_of(elements)) is not None:
        codec.validate_fields(fields)
    scored, rejected = _ScoreFn(codec, elements, scorer).apply_to(elements, "Score")
    added = {name: str if name == "method" else float for name in codec.columns.added}
    scored.element_type = Any if fields is None else schemas.row_type((fields | added).items())
    return scored, rejected


class _ScoreFn(EncodeRowsFn):
    """Scores a pair as it comes, and single rows a batch at a time. Each row keeps its timestamp and its window."""

    def __init__(self, codec: RowCodec, rows: Any, scorer: SketchScorer) -> None:
        super().__init__(codec, rows)
        self._scorer = scorer

    def setup(self) -> None:
        super().setup()
        limit_worker_threads()

    def process(
        self, element: Any, windowed: Any = beam.DoFn.WindowedValueParam, _: Any = beam.DoFn.WindowParam
    ) -> Any:
        """Asking for the window makes Beam call this once for each window that a row is in."""
        if not is_pair(element):
            return super().process(element, windowed)
        points, table = validate_pair(element, self._scorer.settings, self._codec.columns)
        columns = {name: table[name].combine_chunks() for name in self._codec.columns.keys}
        texts = [column if name == KEY else keys.to_keys(column, _INPUT)[0] for name, column in columns.items()]
        return [append_columns(table, self._scorer.score(points, keys.join_keys(texts) if texts else None))]

    def _emit(self, validated: ValidatedElements, buffer: RowBuffer) -> Iterator[Any]:
        if isinstance(usable := validated.rows, str) or not len(usable.coords):
            return
        scores = self._scorer.score(Points(usable.coords, usable.weights), usable.keys)
        indices = validated.indices[usable.row_indices()].tolist()
        rows = list(map(buffer.original, indices))
        all_fields = [fields or {} for fields in objects.all_fields(rows)]
        self._codec.validate_fields(dict.fromkeys(name for fields in all_fields for name in fields))
        added = zip(*(column.to_pylist() for column in scores.values()), strict=True)
        for index, row, fields, values in zip(indices, rows, all_fields, added, strict=True):
            yield buffer.windowed(index, row_like(row, fields | dict(zip(scores, values, strict=True))))
