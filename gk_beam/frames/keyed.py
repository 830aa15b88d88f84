"""Results by key, as a mapping and as a table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.display.printing import PrintedResult
from gk_beam.display.table import Record
from gk_beam.files.output import record_files
from gk_beam.tables.values import numbers

_Result = TypeVar("_Result")
_PRINTED_KEYS = 50


class ByKey(PrintedResult, Mapping[Any, _Result]):
    """What `stats` and `compare` give with a `key`: a mapping from each key, in order, to its result.

    A key has its column's own type, and None stands for the rows that have none. A result is made when it is asked for,
    so for many keys `to_arrow` or `to_pandas` is much quicker than a loop.
    """

    __module__ = "gk_beam"

    def __init__(
        self,
        _keys: pa.Array,
        _results: Any,
        _table: pa.Table,
        _render: Callable[[Sequence[Record]], str],
    ) -> None:
        """Takes parallel keys, results and rows of a table, in any order."""
        self._order = pc.sort_indices(_keys).to_numpy()
        self._keys, self._results, self._table, self._render = _keys, _results, _table, _render

    @cached_property
    def _indices(self) -> dict[Any, int]:
        return dict(zip(numbers.to_python(self._keys.take(self._order)), self._order.tolist(), strict=True))

    def __getitem__(self, key: Any) -> _Result:
        result: _Result = self._results[self._indices[key]]
        return result

    def __iter__(self) -> Iterator[Any]:
        return iter(self._indices)

    def __len__(self) -> int:
        return len(self._keys)

    def to_arrow(self) -> pa.Table:
        """Returns a row for each key, with the columns that the command's `--output` has."""
        return self._table.add_column(0, "key", self._keys).take(self._order)

    def to_pandas(self) -> Any:
        """Returns the same as a pandas frame."""
        return self.to_arrow().to_pandas()

    def __str__(self) -> str:
        shown = self._order[:_PRINTED_KEYS]
        labels = [None if key is None else str(key) for key in numbers.to_python(self._keys.take(shown))]
        results: list[Any] = [self._results[i] for i in shown]
        text = self._render([{"key": label} | result._record() for label, result in zip(labels, results, strict=True)])
        more = f"\n\nThese are the first {len(shown)} of {len(self):,} keys; to_pandas() gives them all."
        return text + more if len(shown) < len(self) else text


def typed_keys(texts: Sequence[str | None], key_type: pa.DataType) -> pa.Array:
    """Returns keys, which are compared as text, in their column's own type if they all have a value of it."""
    keys = pa.array(texts, pa.string())
    try:
        if pa.types.is_duration(key_type):
            return keys.cast(pa.int64()).cast(key_type)
        return keys if numbers.is_text(key_type) else keys.cast(key_type)
    except pa.ArrowException:
        return keys


def table_of(results: Sequence[Any]) -> pa.Table:
    """Returns reports or comparisons as the table that a command writes."""
    rows = [record_files.flatten(result._record()) for result in results]
    return pa.Table.from_pylist(rows, record_files.schema_of(rows[0]))
