"""What `thin` tells of its work: counts, and the examples by which a user can judge the threshold."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.display.thinning_summary import EXAMPLES, RowName, pick_least_alike
from gk_beam.files.output.row_order import RowLocator
from gk_beam.files.output.thinned_files import KEPT
from gk_beam.tables.added_columns import AGAINST_SET, DUPLICATE_IN, REPORTED_ID, ROW_POSITION, TEXT
from gk_beam.tables.values import layouts, numbers

ZERO_WEIGHT = "gk_beam.zero_weight"  # a column of the decisions
_TEXT_LENGTH = 300  # of a text that names a row; the whole of a long one would fill the shuffles
_SIZE = "gk_beam.size"


@dataclass
class ThinSummary:
    """The counts are of input rows. A group is a `duplicate_of`, with how many rows were dropped for it."""

    rows: int = 0
    kept: int = 0
    zero_weight: int = 0
    in_against: int = 0  # dropped for a row of the fixed set
    largest_groups: list[tuple[RowName, int]] = field(default_factory=list)
    least_alike: list[tuple[RowName, RowName, float]] = field(default_factory=list)
    check: tuple[str, bool] | None = None  # a sentence on the exact check, and whether it is a warning


def summarize(decisions: Iterable[pa.Table], locator: RowLocator) -> ThinSummary:
    """Takes tables of decisions in any order. Each is of kept rows, or of dropped ones."""
    summary, groups, pairs = ThinSummary(), [], []
    for table in decisions:
        summary.rows += len(table)
        summary.kept += int(np.count_nonzero(table[KEPT]))
        summary.zero_weight += int(np.count_nonzero(table[ZERO_WEIGHT]))
        if "likeness" in table.column_names and len(table := table.filter(table["likeness"].is_valid())):
            summary.in_against += int(_is_in_against(table).sum())
            groups.append(_count_groups(table.append_column(_SIZE, [np.ones(len(table), np.int64)])))
            pairs.append(_least_alike(table))
    if groups:
        largest = _count_groups(pa.concat_tables(groups))
        largest = largest.take(np.argsort(-largest[_SIZE].to_numpy(), kind="stable")[:EXAMPLES])
        matches = name_rows(largest["duplicate_of"], _is_in_against(largest), locator)
        summary.largest_groups = list(zip(matches, largest[_SIZE].to_pylist(), strict=True))
        least = _least_alike(pa.concat_tables(pairs))
        dropped = name_rows(least[REPORTED_ID], np.zeros(len(least), bool), locator)
        matches = name_rows(least["duplicate_of"], _is_in_against(least), locator)
        summary.least_alike = list(zip(dropped, matches, least["likeness"].to_pylist(), strict=True))
    return summary


def _is_in_against(table: pa.Table) -> Any:
    has_column = DUPLICATE_IN in table.column_names
    return np.asarray(pc.equal(table[DUPLICATE_IN], AGAINST_SET)) if has_column else np.zeros(len(table), bool)


def _count_groups(table: pa.Table) -> pa.Table:
    """Returns one row for each `duplicate_of`, in input order, with the sum of its rows' sizes."""
    positions = pc.struct_field(table["duplicate_of"], ROW_POSITION).to_numpy()
    _, firsts, inverse = np.unique(positions, return_index=True, return_inverse=True)
    names = [name for name in ("duplicate_of", DUPLICATE_IN) if name in table.column_names]
    return table.select(names).take(firsts).append_column(_SIZE, [np.bincount(inverse, table[_SIZE]).astype(np.int64)])


def _least_alike(table: pa.Table) -> pa.Table:
    columns = table["likeness"], pc.struct_field(table["duplicate_of"], ROW_POSITION), table[ROW_POSITION]
    return table.take(pick_least_alike(*(column.to_numpy() for column in columns)))


def reported_ids(table: pa.Table, ids: pa.Schema) -> pa.StructArray:
    """Returns each row's position, together with its ids or else the start of its text."""
    columns = {name: layouts.to_plain(table[name].combine_chunks()) for name in (ROW_POSITION, *ids.names)}
    if not ids and TEXT in table.column_names:
        columns[TEXT] = pc.utf8_slice_codeunits(table[TEXT].combine_chunks(), 0, _TEXT_LENGTH)
    return pa.StructArray.from_arrays(list(columns.values()), list(columns))


def name_rows(reported: pa.ChunkedArray, in_against: Any, locator: RowLocator) -> list[RowName]:
    """Takes `reported_ids` of some rows, and says for each whether it is in the fixed set."""
    positions, *id_columns = reported.flatten()
    places = locator.locate_positions(positions).to_pylist()
    ids = [numbers.to_python(column.combine_chunks()) for column in id_columns]
    return [
        RowName(place["file"], place["row"], [column[i] for column in ids] or None, bool(in_against[i]))
        for i, place in enumerate(places)
    ]
