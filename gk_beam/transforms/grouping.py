"""A GroupByKey that Flink can run when a key has many megabytes of values."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, TimerSpec, on_timer
from apache_beam.typehints import Iterable, Tuple

from gk_beam.runners.description import Runner

_VALUES = beam.DoFn.StateParam(BagStateSpec("values", beam.coders.FastPrimitivesCoder()))
_END_OF_WINDOW = TimerSpec("end", TimeDomain.WATERMARK)
_END = beam.DoFn.TimerParam(_END_OF_WINDOW)


class GroupChunks(beam.PTransform[Any, Any]):
    """Groups bounded pairs by key. They must have a declared type.

    For a GroupByKey, Beam's Flink runner joins the values that a key has in one sort buffer into one record, and fails
    if the next sorter cannot hold that. It hands a stateful DoFn each key's values as they are, so one groups them.
    """

    def expand(self, pairs: Any) -> Any:
        if Runner.of(pairs.pipeline).name != "flink":
            return pairs | beam.GroupByKey()
        key_type, value_type = pairs.element_type.tuple_types
        group = beam.ParDo(_GroupInStateFn())  # type: ignore[no-untyped-call]
        return pairs | group.with_output_types(Tuple[key_type, Iterable[value_type]])


class _GroupInStateFn(beam.DoFn):
    def process(
        self, pair: tuple[Any, Any], window: Any = beam.DoFn.WindowParam, values: Any = _VALUES, end: Any = _END
    ) -> None:
        values.add(pair[1])
        end.set(window.max_timestamp())

    @on_timer(_END_OF_WINDOW)
    def give_group(self, key: Any = beam.DoFn.KeyParam, values: Any = _VALUES) -> Iterator[Any]:
        group = list(values.read())
        values.clear()
        yield key, group
