"""What `thin` tells of its work: counts, and the examples by which a user can judge the threshold.

The workers compute it from the sorted runs of decisions, and the launcher only names the rows of the examples.
"""

import pickle
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.display.thinning_summary import EXAMPLES, RowName, pick_least_alike
from gk_beam.files.output.row_order import INDEX_BITS, RowLocator
from gk_beam.files.output.sorted_runs import SortedRuns
from gk_beam.files.output.thinned_files import KEPT
from gk_beam.jobs.collect import Collect, read_collected
from gk_beam.kernels.arrays import Ints, group_indices
from gk_beam.tables.added_columns import AGAINST_SET, DUPLICATE_IN, REPORTED_ID, ROW_POSITION, TEXT
from gk_beam.tables.values import layouts, numbers
from gk_beam.transforms.grouping import GroupChunks
from gk_beam.transforms.shuffle import Chunk, SpillingShuffle, read_chunks

ZERO_WEIGHT = "gk_beam.zero_weight"  # a column of the decisions
_TEXT_LENGTH = 300  # of a text that names a row; the whole of a long one would fill the shuffles
# Groups are summed in shards, by the position of their `duplicate_of`. A shard gets at most 24 bytes for each dropped
# row of its groups, or 47 MB at a billion. The number is prime, so that kept rows at regular steps spread out too.
_GROUP_SHARDS = 509
_MATCH, _SIZE, _RUN = range(3)  # the columns of an array of groups; the run is one that has a row of the group


@dataclass
class ThinSummary:
    """The counts are of input rows. A group is a `duplicate_of`, with how many rows were dropped for it."""

    rows: int
    kept_by_split: Counter[int]
    zero_weight: int
    in_against: int  # dropped for a row of the fixed set
    largest_groups: list[tuple[RowName, int]] = field(default_factory=list)
    least_alike: list[tuple[RowName, RowName, float]] = field(default_factory=list)
    check: tuple[str, bool] | None = None  # a sentence on the exact check, and whether it is a warning

    @property
    def kept(self) -> int:
        return self.kept_by_split.total()


class _Totals(NamedTuple):
    """A share of the summary, which can be merged with the others. A run gives all of it but `largest`."""

    rows: int
    kept_by_split: Counter[int]
    zero_weight: int
    in_against: int
    least_alike: list[pa.Table]  # one table of decisions, or none if no row was dropped for another
    largest: Ints  # an array of groups, each of which is complete


_NO_TOTALS = _Totals(0, Counter(), 0, 0, [], np.empty((0, 3), np.int64))


def store_summary(stored: Any, runs: SortedRuns) -> None:
    """Takes the collection of each run's number and decisions, and leaves beside the runs what `read_summary` needs."""
    groups = SpillingShuffle(stored.pipeline).to_chunks(stored | beam.FlatMapTuple(_count_groups), "PackGroups")
    of_shards = groups | "ToGroups" >> GroupChunks() | beam.MapTuple(_total_shard)
    shares = (stored | beam.MapTuple(_total_run), of_shards) | "Shares" >> beam.Flatten()
    totals = shares | beam.CombineGlobally(_merge_totals).without_defaults()
    _ = totals | beam.Map(_encode_summary, runs) | Collect(f"{runs.folder}/summary")


def read_summary(runs: SortedRuns, locator: RowLocator) -> ThinSummary:
    """Returns what `store_summary` left, once the job is done. There must have been a usable row."""
    ((totals, examples),) = map(pickle.loads, read_collected(f"{runs.folder}/summary"))
    summary = ThinSummary(totals.rows, totals.kept_by_split, totals.zero_weight, totals.in_against)
    matches = [name_rows(row["duplicate_of"], _is_in_against(row), locator)[0] for row in examples]
    summary.largest_groups = list(zip(matches, totals.largest[:, _SIZE].tolist(), strict=True))
    for least in totals.least_alike:
        dropped = name_rows(least[REPORTED_ID], np.zeros(len(least), bool), locator)
        matches = name_rows(least["duplicate_of"], _is_in_against(least), locator)
        summary.least_alike = list(zip(dropped, matches, least["likeness"].to_pylist(), strict=True))
    return summary


def _matched(table: pa.Table) -> pa.Table | None:
    """Returns the decisions of the rows that were dropped for another row, or None if there are none."""
    has_any = "likeness" in table.column_names and table["likeness"].null_count < len(table)
    return table.filter(table["likeness"].is_valid()) if has_any else None


def _match_positions(matched: pa.Table) -> Ints:
    return np.asarray(pc.struct_field(matched["duplicate_of"], ROW_POSITION))


def _total_run(run: int, table: pa.Table) -> _Totals:
    kept, zero_weight = (int(np.count_nonzero(table[name])) for name in (KEPT, ZERO_WEIGHT))
    matched = _matched(table)
    in_against, pairs = (int(_is_in_against(matched).sum()), [_least_alike(matched)]) if matched else (0, [])
    return _Totals(len(table), Counter({run >> INDEX_BITS: kept}), zero_weight, in_against, pairs, _NO_TOTALS.largest)


def _merge_totals(shares: Iterable[_Totals]) -> _Totals:
    rows, kept, zero_weight, in_against, pairs, groups = zip(_NO_TOTALS, *shares, strict=True)
    tables = [table for each in pairs for table in each]
    least_alike = [_least_alike(pa.concat_tables(tables, promote_options="default"))] if tables else []
    largest = _largest(np.concatenate(groups))
    return _Totals(sum(rows), sum(kept, Counter()), sum(zero_weight), sum(in_against), least_alike, largest)


def _least_alike(matched: pa.Table) -> pa.Table:
    columns = matched["likeness"].to_numpy(), _match_positions(matched), matched[ROW_POSITION].to_numpy()
    return matched.take(pick_least_alike(*columns))


def _count_groups(run: int, table: pa.Table) -> Iterator[tuple[int, Ints]]:
    """Yields each shard with its groups, as far as their rows are in this run."""
    if matched := _matched(table):
        matches, sizes = np.unique(_match_positions(matched), return_counts=True)
        groups = np.column_stack([matches, sizes, np.full(len(matches), run)])
        yield from ((shard, groups[indices]) for shard, indices in group_indices(matches % _GROUP_SHARDS))


def _total_shard(shard: int, chunks: Iterable[Chunk]) -> _Totals:
    groups = np.concatenate(list(read_chunks(chunks, np.ndarray)))
    _, firsts, inverse = np.unique(groups[:, _MATCH], return_index=True, return_inverse=True)
    summed = groups[firsts]
    summed[:, _SIZE] = np.bincount(inverse, groups[:, _SIZE])
    return _NO_TOTALS._replace(largest=_largest(summed))


def _largest(groups: Ints) -> Ints:
    """Returns the largest of some distinct groups. Of equal ones, that whose `duplicate_of` is earlier comes first."""
    return groups[np.lexsort((groups[:, _MATCH], -groups[:, _SIZE]))[:EXAMPLES]]


def _encode_summary(totals: _Totals, runs: SortedRuns) -> bytes:
    """Pickles the totals with one decision from each of the largest groups, for the ids of its `duplicate_of`."""
    examples = []
    for match, run in totals.largest[:, [_MATCH, _RUN]].tolist():
        table = runs.read(run)
        examples.append(table.take([pc.index(pc.struct_field(table["duplicate_of"], ROW_POSITION), match).as_py()]))
    return pickle.dumps((totals, examples))


def _is_in_against(table: pa.Table) -> Any:
    has_column = DUPLICATE_IN in table.column_names
    return np.asarray(pc.equal(table[DUPLICATE_IN], AGAINST_SET)) if has_column else np.zeros(len(table), bool)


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
