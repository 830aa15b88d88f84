"""Decodes many messages at once. Reading a table costs far more than a row, so small JSON messages share one table.

A message gives the same rows here as it does alone. Messages share a table only if their rows have the same structure,
from which the table's columns follow, and a message with a fault of any kind is decoded again by itself.
"""

import functools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gk_beam.sketches.settings import Settings
from gk_beam.streaming.decoding.message_formats import MessageError, parse_json_rows, table_from_json
from gk_beam.streaming.decoding.messages import MessageOptions, decode_message, table_to_rows
from gk_beam.streaming.state import ReceivedMessage
from gk_beam.tables import names
from gk_beam.tables.rows import ValidatedRows
from gk_beam.tables.values import geometry, inference, numbers

MAX_BATCHED_BYTES = 16 << 10  # fits an embedding; in a longer message, checking each row costs more than batching saves
_NUMBER_TYPES = frozenset({int, float})


class DecodedMessages(NamedTuple):
    """The rows or the error of one message, or the rows of several messages that have no rejected row."""

    messages: Sequence[ReceivedMessage]
    rows: ValidatedRows | MessageError
    message_indices: NDArray[np.intp] | None = None  # for each point of a shared table, which message it is from


def decode_messages(
    messages: Sequence[ReceivedMessage], options: MessageOptions, settings: Settings
) -> Iterator[DecodedMessages]:
    """Decodes every message, in no particular order."""
    by_structure: dict[Hashable, list[tuple[ReceivedMessage, list[Any]]]] = defaultdict(list)
    max_bytes = min(MAX_BATCHED_BYTES, options.max_message_bytes)
    for message in messages:
        try:
            json_rows = parse_json_rows(message.data) if len(message.data) <= max_bytes else []
            (structure,) = {_structure_of(row, () if options.model else options.columns) for row in json_rows}
        except Exception:  # too large, not JSON, of mixed structure, or a fault that decoding it alone will name
            yield _decode_alone(message, options, settings)
        else:
            by_structure[structure].append((message, json_rows))
    for parsed in by_structure.values():
        yield from _decode_together(parsed, options, settings)


def _structure_of(value: Any, columns: tuple[str, ...] | None) -> Hashable:
    """Returns all that decides the columns of a table of such JSON values.

    Where `columns` is None any text may hold a point, so the kind of text is part of the structure.
    """
    kind = type(value)
    if kind in _NUMBER_TYPES:
        return "number"
    if kind is dict:
        if _NUMBER_TYPES.issuperset(map(type, value.values())):  # a shortcut for the commonest case
            return dict, *value
        fields = [_structure_of(v, None if _may_select(name, columns) else columns) for name, v in value.items()]
        return tuple(value), tuple(fields), geometry.geojson_type(value)
    if kind is list:
        if _NUMBER_TYPES.issuperset(map(type, value)):
            return len(value)
        return list, *(_structure_of(item, columns) for item in value)
    if kind is str and columns is None:
        return str, inference.infer_point_column("", [value]), bool(numbers.decimal_marks(value.strip()))
    return kind.__name__


@functools.lru_cache(maxsize=1024)  # more fields than records have
def _may_select(field: str, columns: tuple[str, ...] | None) -> bool:
    """Returns whether a field may be a coordinate. Other text, such as ids and times, is too slow to classify."""
    return columns is None or any(names.fold_name(field) in names.fold_name(column) for column in columns)


def _decode_alone(message: ReceivedMessage, options: MessageOptions, settings: Settings) -> DecodedMessages:
    try:
        return DecodedMessages([message], decode_message(message.data, message.attributes, options, settings))
    except MessageError as error:
        return DecodedMessages([message], error)


def _decode_together(
    parsed: list[tuple[ReceivedMessage, list[Any]]], options: MessageOptions, settings: Settings
) -> Iterator[DecodedMessages]:
    """Decodes (message, JSON rows) pairs as one table. If some have faults, it tries again without those."""
    messages = [message for message, _ in parsed]
    all_rows = [row for _, json_rows in parsed for row in json_rows]
    message_indices = np.repeat(np.arange(len(parsed)), [len(json_rows) for _, json_rows in parsed])
    attributes = [message.attributes for message in messages]
    try:
        rows = table_to_rows(lambda: table_from_json(all_rows), attributes, message_indices, options, settings)
    except MessageError:
        faulty = set(range(len(messages)))
    else:
        faulty = set(message_indices[rows.rejects.positions].tolist())
        if not faulty:
            yield DecodedMessages(messages, rows, message_indices[rows.row_indices()])
            return
    for index in sorted(faulty):
        yield _decode_alone(messages[index], options, settings)
    if remaining := [pair for index, pair in enumerate(parsed) if index not in faulty]:
        yield from _decode_together(remaining, options, settings)
