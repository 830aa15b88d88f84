"""Decoding many messages at once. Reading a table costs far more than a row, so small JSON messages share one.

A message means the same here as alone. Messages share a table only if their rows have one shape, from which the
columns follow; and one with a fault of any kind is decoded again by itself.
"""

import functools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.sketches.settings import Settings
from gk_beam.streaming.decoding import message_formats, messages
from gk_beam.streaming.decoding.message_formats import MessageError
from gk_beam.streaming.decoding.messages import Layout
from gk_beam.streaming.state import ReceivedMessage
from gk_beam.tables import names
from gk_beam.tables.rows import Rows
from gk_beam.tables.values import cells, geometry, numbers

SMALL_BYTES = 16 << 10  # takes in an embedding; with more rows than fit, finding their shapes costs more than it saves
_NUMBERS = frozenset({int, float})


class Decoded(NamedTuple):
    """Either one message, or several with no rejected row."""

    messages: Sequence[ReceivedMessage]
    rows: Rows | MessageError
    owners: NDArray[np.intp] | None = None  # among several, the message of each point


def decode(received: Sequence[ReceivedMessage], layout: Layout, settings: Settings) -> Iterator[Decoded]:
    alike: dict[Hashable, list[tuple[ReceivedMessage, list[Any]]]] = defaultdict(list)
    small = min(SMALL_BYTES, layout.max_message_bytes)
    for message in received:
        try:
            rows = message_formats.json_rows(message.data) if len(message.data) <= small else []
            (shape,) = {_shape(row, layout.columns) for row in rows}
        except Exception:  # too large, not JSON, not of one shape, or a fault that gets its name below
            yield _alone(message, layout, settings)
        else:
            alike[shape].append((message, rows))
    for parsed in alike.values():
        yield from _together(parsed, layout, settings)


def _shape(value: Any, columns: tuple[str, ...] | None) -> Hashable:
    """All that a JSON value has to say about the columns of its table. With no `columns`, any text may be a point."""
    kind = type(value)
    if kind in _NUMBERS:
        return "number"
    if kind is dict:
        if _NUMBERS.issuperset(map(type, value.values())):  # the commonest, found sooner
            return dict, *value
        fields = [_shape(item, None if _may_name(name, columns) else columns) for name, item in value.items()]
        return tuple(value), tuple(fields), geometry.geojson_type(value)
    if kind is list:
        return len(value) if _NUMBERS.issuperset(map(type, value)) else (list, *(_shape(v, columns) for v in value))
    if kind is str and columns is None:
        return str, cells.compound("", [value]), bool(numbers.marks(value.strip()))
    return kind.__name__


@functools.lru_cache(maxsize=1024)  # more fields than records have
def _may_name(field: str, columns: tuple[str, ...] | None) -> bool:
    """Judging a text costs as much as the rest of a message, so ids and times are passed over."""
    return columns is None or any(names.fold(field) in names.fold(column) for column in columns)


def _alone(message: ReceivedMessage, layout: Layout, settings: Settings) -> Decoded:
    try:
        return Decoded([message], messages.decode(message.data, message.attributes, layout, settings))
    except MessageError as error:
        return Decoded([message], error)


def _together(parsed: list[tuple[ReceivedMessage, list[Any]]], layout: Layout, settings: Settings) -> Iterator[Decoded]:
    members = [message for message, _ in parsed]
    values = [row for _, rows in parsed for row in rows]
    owners = np.repeat(np.arange(len(parsed)), [len(rows) for _, rows in parsed])
    attributes = [message.attributes for message in members]
    try:
        rows = messages.to_rows(lambda: message_formats.from_json(values), attributes, owners, layout, settings)
    except MessageError:
        faulty = set(range(len(members)))
    else:
        faulty = set(owners[rows.rejects.positions].tolist())
        if not faulty:
            yield Decoded(members, rows, owners[rows.positions()])
            return
    for i in sorted(faulty):
        yield _alone(members[i], layout, settings)
    if sound := [each for i, each in enumerate(parsed) if i not in faulty]:
        yield from _together(sound, layout, settings)
