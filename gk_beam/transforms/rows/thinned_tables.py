"""Splits a batch's table into its kept rows and its dropped ones, and adds the columns that explain the latter."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from gk_beam.kernels.arrays import Floats, Mask
from gk_beam.tables.adapters.arrow import take_rows
from gk_beam.tables.added_columns import AGAINST_SET, DUPLICATE_IN, INPUT_SET
from gk_beam.transforms.rows.search_batches import append_columns


class ThinOutputs(NamedTuple):
    """The two collections that `Thin` gives, of tables or of rows."""

    kept: beam.pvalue.PCollection[Any]
    dropped: beam.pvalue.PCollection[Any]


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


def split_tables(decided: Any) -> ThinOutputs:
    """Takes a collection of pairs of a table and its `Decisions`. It gives no empty table."""
    kept = decided | "Kept" >> beam.FlatMap(_select, kept=True).with_output_types(Any)
    return ThinOutputs(kept, decided | "Dropped" >> beam.FlatMap(_select, kept=False).with_output_types(Any))


def _select(item: tuple[pa.Table, Decisions], kept: bool) -> Iterator[pa.Table]:
    table, decisions = item
    if len(indices := np.flatnonzero(decisions.is_kept == kept)):
        yield append_columns(take_rows(table, indices), {} if kept else decisions.explanation)
