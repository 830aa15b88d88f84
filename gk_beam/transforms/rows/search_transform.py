"""The steps that `Score` and `Thin` share: reading the input in several passes, searching, and reporting the check."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.metrics.metric import Metrics

from gk_beam.neighbours.query_kinds import CheckResult, QueryKind
from gk_beam.sketches.settings import Settings
from gk_beam.tables.elements import is_table_type
from gk_beam.tables.selection import Selection
from gk_beam.transforms.combine.combine_fns import display_data_of
from gk_beam.transforms.multipass.rereading import apply_read, read_again, require_bounded
from gk_beam.transforms.rows import schemas
from gk_beam.transforms.rows.neighbour_search import NeighbourSearch
from gk_beam.transforms.rows.planning import build_plan
from gk_beam.transforms.rows.row_batcher import PointSpec
from gk_beam.transforms.rows.row_codec import RowCodec
from gk_beam.transforms.rows.search_batches import RebatchPairsFn, SearchBatch, TableColumns

EXACT_SEARCH_BYTES = 256 << 20  # 170,000 float32 vectors of 384 dimensions, a few minutes of brute force


class SearchInput(NamedTuple):
    """One input of a search."""

    elements: Any  # a collection of (points, table) pairs, or of what `read` turns into those
    columns: TableColumns
    to_batch: Callable[..., SearchBatch]  # takes the points, the table, the settings and the columns


class SearchTransform(beam.PTransform[Any, Any]):
    """The base of `Score` and `Thin`, which describe its arguments."""

    CHECK_PHRASE: str  # completes "of 1,000 rows checked exactly, 99.0% of the <phrase>"

    def __init__(
        self,
        selection: Selection,
        settings: Settings,
        dimension: int | None,
        read: Any,
        rejected: bool,
        check_sink: Any,
    ) -> None:
        super().__init__()
        self._settings, self._spec = settings, PointSpec.of(selection, settings, dimension)
        self._has_row_options = bool(selection.columns or selection.geo or selection.weight or dimension or rejected)
        self._read, self._keep_rejected, self._check_sink = read, rejected, check_sink

    def display_data(self) -> dict[str, Any]:
        return display_data_of(self._settings)

    def _row_codec(self, elements: Any, columns: TableColumns, *, with_ids: bool) -> RowCodec | None:
        """Returns a codec if the elements are rows, and None if they are, or are read as, (points, table) pairs."""
        require_bounded(elements, columns.transform)
        kind = elements.element_type
        are_rows = schemas.fields_of(elements) is not None or (isinstance(kind, type) and is_table_type(kind))
        if not self._has_row_options and (self._read is not None or not are_rows):
            return None
        if self._read is not None:
            raise ValueError("`read` must give pairs of points and a table; for rows, apply it beforehand")
        return RowCodec(self._spec, columns, self._keep_rejected, with_ids)

    def _search(self, kind: QueryKind, inputs: Sequence[SearchInput], *, keep_coords: bool = False) -> tuple[Any, Any]:
        """Searches the inputs, and reports the exact check. Returns the collections of the plan and of the batches."""

        def read_pass(label: str, wait_for: Any) -> tuple[Any, ...]:
            return tuple(self._read_batches(inputs[i], f"{label}Read{i}", wait_for) for i in range(len(inputs)))

        plan = build_plan(read_pass, self._settings)
        searched, checks = read_pass("Last", plan) | NeighbourSearch(kind, plan, check=True, keep_coords=keep_coords)
        check = checks | "SumChecks" >> beam.CombineGlobally(_sum_checks) | "CountCheck" >> beam.Map(_count_check)
        _ = check | "ReportCheck" >> (self._check_sink or beam.Map(_log_check, self.CHECK_PHRASE))
        return plan, searched

    def _read_batches(self, search_input: SearchInput, label: str, wait_for: Any) -> Any:
        """Reads one input as batches, for one pass. `build_plan` says what `wait_for` is."""
        elements, columns, to_batch = search_input
        read, settings = self._read, self._settings
        pairs = apply_read(elements, read, label) if wait_for is None else read_again(label, elements, read, wait_for)
        pairs = pairs | f"{label}Rebatch" >> beam.ParDo(RebatchPairsFn(settings, columns)).with_output_types(Any)
        return pairs | f"{label}Batches" >> beam.Map(lambda pair: to_batch(*pair, settings, columns))


def _sum_checks(checks: Iterable[CheckResult]) -> CheckResult:
    return CheckResult(*map(sum, zip(CheckResult(0, 0), *checks, strict=True)))


def _count_check(check: CheckResult) -> Any:
    Metrics.counter("gk_beam", "rows_checked").inc(check.rows_checked)
    Metrics.counter("gk_beam", "rows_right").inc(check.rows_right)
    return check


def _log_check(check: CheckResult, phrase: str) -> None:
    if description := check.describe(phrase):
        sentence, is_warning = description
        logging.getLogger("gk_beam").log(logging.WARNING if is_warning else logging.INFO, sentence)
