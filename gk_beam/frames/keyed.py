"""Results by key, as a mapping and as a table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.display.printing import PrintedResult
from gk_beam.display.table import Record
from gk_beam.files.output import record_files
from gk_beam.tables.labels import join_key, key_column_names, key_field
from gk_beam.tables.values import numbers
from gk_beam.tables.values.keys import split_keys

_Result = TypeVar("_Result")
_PRINTED_KEYS = 50


class ByKey(PrintedResult, Mapping[Any, _Result]):
    """What `stats` and `compare` give with a `key`: a mapping from each key, in order, to its result.

    A key has its column's own type, and None stands for the rows that have none. A key of several columns is a tuple.
    A result is made when it is asked for, so for many keys `to_arrow` or `to_pandas` is much quicker than a loop.
    """

    __module__ = "gk_beam"

    def __init__(
        self,
        _keys: pa.Table,
        _results: Any,
        _table: pa.Table,
        _render: Callable[[Sequence[Record]], str],
    ) -> None:
        """Takes parallel keys, results and rows of a table, in any order."""
        self._order = pc.sort_indices(_keys, [(name, "ascending") for name in _keys.column_names]).to_numpy()
        self._keys, self._results, self._table, self._render = _keys, _results, _table, _render

    @cached_property
    def _indices(self) -> dict[Any, int]:
        return dict(zip(key_values(self._keys.take(self._order)), self._order.tolist(), strict=True))

    def __getitem__(self, key: Any) -> _Result:
        result: _Result = self._results[self._indices[key]]
        return result

    def __iter__(self) -> Iterator[Any]:
        return iter(self._indices)

    def __len__(self) -> int:
        return len(self._keys)

    def to_arrow(self) -> pa.Table:
        """Returns a row for each key, with the columns that the command's `--output` has."""
        names = [*key_column_names(self._keys.column_names, self._table.column_names), *self._table.column_names]
        return pa.table([*self._keys.columns, *self._table.columns], names).take(self._order)

    def to_pandas(self) -> Any:
        """Returns the same as a pandas frame."""
        return self.to_arrow().to_pandas()

    def __str__(self) -> str:
        shown = self._order[:_PRINTED_KEYS]
        texts = (
            join_key(None if part is None else str(part) for part in parts) for parts in _rows(self._keys.take(shown))
        )
        labels = [key_field(text, self._keys.column_names) for text in texts]
        results: list[Any] = [self._results[i] for i in shown]
        text = self._render([{"key": label} | result._record() for label, result in zip(labels, results, strict=True)])
        more = f"\n\nThese are the first {len(shown)} of {len(self):,} keys; to_pandas() gives them all."
        return text + more if len(shown) < len(self) else text


def _rows(keys: pa.Table) -> Iterator[tuple[Any, ...]]:
    return zip(*(numbers.to_python(column.combine_chunks()) for column in keys.columns), strict=True)


def key_values(keys: pa.Table) -> Iterator[Any]:
    """Yields each key as Python has it: a value, or a tuple if there are several columns."""
    return (parts if len(parts) > 1 else parts[0] for parts in _rows(keys))


def typed_keys(texts: Sequence[str | None], schema: pa.Schema) -> pa.Table:
    """Returns keys, which are compared as text, with each column in its own type if they all have a value of it."""
    columns = split_keys(pa.array(texts, pa.string()), len(schema))
    return pa.table(list(map(_cast_if_possible, columns, schema.types)), schema.names)


def _cast_if_possible(keys: pa.Array, key_type: pa.DataType) -> pa.Array:
    try:
        if pa.types.is_duration(key_type):
            return keys.cast(pa.int64()).cast(key_type)
        return keys if numbers.is_text(key_type) else keys.cast(key_type)
    except pa.ArrowException:
        return keys


def table_of(results: Sequence[Any]) -> pa.Table:
    """Returns reports or comparisons as the table that a command writes."""
    return record_files.table_of([result._record() for result in results])
