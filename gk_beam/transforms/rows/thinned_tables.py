"""Splits a batch's table into its kept rows and its dropped ones, and adds the columns that explain the latter."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from gk_beam.row_search.batches import append_columns
from gk_beam.row_search.decisions import Decisions
from gk_beam.tables.adapters.arrow import take_rows


class ThinOutputs(NamedTuple):
    """The two collections that `Thin` gives, of tables or of rows."""

    kept: beam.pvalue.PCollection[Any]
    dropped: beam.pvalue.PCollection[Any]


def split_tables(decided: Any) -> ThinOutputs:
    """Takes a collection of pairs of a table and its `Decisions`. It gives no empty table."""
    kept = decided | "Kept" >> beam.FlatMap(_select, kept=True).with_output_types(Any)
    return ThinOutputs(kept, decided | "Dropped" >> beam.FlatMap(_select, kept=False).with_output_types(Any))


def _select(item: tuple[pa.Table, Decisions], kept: bool) -> Iterator[pa.Table]:
    table, decisions = item
    if len(indices := np.flatnonzero(decisions.is_kept == kept)):
        yield append_columns(take_rows(table, indices), {} if kept else decisions.explanation)
