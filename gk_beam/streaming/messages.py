"""Points, weights, keys and event times out of a message, and points into one."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.files.formats.source import numbered
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import MAX_DIMENSION
from gk_beam.streaming import message_formats
from gk_beam.streaming.message_formats import (
    MALFORMED,
    NUMBERS,
    OTHER,
    TOO_LARGE,
    VECTORS,
    WRONG_DIMENSION,
    MessageError,
    Table,
)
from gk_beam.tables import names
from gk_beam.tables.labels import key_text

BAD_TIME = "bad_time"
MAX_MESSAGE_BYTES = 7_000_000  # what Dataflow's Streaming Engine takes from Pub/Sub
MAX_KEY_LENGTH = 1024  # Pub/Sub's own limit on an attribute, and far below Dataflow's 2 MB on a key

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_MILLIS = re.compile(r"-?[0-9]{1,14}")  # 14 digits pass the year 5000
_RFC_3339 = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:\.(\d+))?(Z|[-+]\d\d:\d\d)", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """Where a message keeps its points. `StreamStats` describes the fields."""

    columns: tuple[str, ...] | None = None
    weight: str | None = None
    key: str | None = None
    dimension: int | None = None
    max_message_bytes: int = MAX_MESSAGE_BYTES


@dataclass(frozen=True)
class Batch:
    """The rows of one message, not yet screened."""

    coords: NDArray[Any]
    weights: NDArray[np.float64] | None
    keys: Sequence[str | None]  # distinct
    key_index: NDArray[Any] | None  # each row's place in `keys`; None if there is one key

    def by_key(self, usable: NDArray[np.bool_] | None) -> Iterator[tuple[str | None, Points]]:
        """Each key's usable rows, with the others counted as rejected."""
        if self.key_index is None:
            if usable is None:
                yield self.keys[0], Points(self.coords, self.weights)
                return
            groups = [np.arange(len(self.coords))]
        else:
            ends = np.cumsum(np.bincount(self.key_index, minlength=len(self.keys)))
            groups = np.split(np.argsort(self.key_index, kind="stable"), ends[:-1])
        for key, rows in zip(self.keys, groups, strict=True):
            kept = rows if usable is None else rows[usable[rows]]
            weights = None if self.weights is None else self.weights[kept]
            yield key, Points(self.coords[kept], weights, len(rows) - len(kept))


def decode(data: bytes, attributes: Mapping[str, str], layout: Layout) -> Batch:
    """Raises MessageError, and nothing else, whatever the bytes."""
    if len(data) > layout.max_message_bytes:
        raise MessageError(TOO_LARGE, f"the message has {len(data):,} bytes; the limit is {layout.max_message_bytes:,}")
    try:
        parsed = message_formats.parse(data)
        if isinstance(parsed, Table):
            batch = _from_table(parsed, attributes, layout)
        else:
            batch = _from_array(parsed, attributes, layout)
    except MessageError:
        raise
    except (ValueError, TypeError, OSError, OverflowError, RecursionError, MemoryError, pa.ArrowException) as error:
        # A runner would retry the message for ever.
        raise MessageError(MALFORMED, str(error) or type(error).__name__) from None
    found = batch.coords.shape[1]
    if layout.dimension not in (None, found):
        raise MessageError(WRONG_DIMENSION, f"the points have dimension {found}, not {layout.dimension}")
    if any(key is not None and len(key) > MAX_KEY_LENGTH for key in batch.keys):
        raise MessageError(TOO_LARGE, f"a key is longer than {MAX_KEY_LENGTH} characters")
    return batch


def _from_array(array: NDArray[Any], attributes: Mapping[str, str], layout: Layout) -> Batch:
    """An array has no names, so its columns are the coordinates in order unless they are chosen by number."""
    asked = [*(layout.columns or ()), layout.weight, layout.key]
    if not any(name and name.isdecimal() for name in asked):
        if layout.weight:
            raise MessageError(MALFORMED, f"a plain array has no column {layout.weight!r}; give the weight's number")
        return Batch(array, None, [attributes.get(layout.key) if layout.key else None], None)

    def values(position: int) -> tuple[list[Any], NDArray[Any]]:
        distinct, index = np.unique(array[:, position], return_inverse=True)
        return distinct.tolist(), index

    if array.shape[1] > MAX_DIMENSION + 2:  # a weight and a key; naming millions of columns would take long
        raise MessageError(WRONG_DIMENSION, f"the points have dimension {array.shape[1]}")
    numbers = numbered(array.shape[1])
    table = Table(numbers, lambda position: array[:, position], values, [NUMBERS] * len(numbers), packed=True)
    return _from_table(table, attributes, layout)


def _from_table(table: Table, attributes: Mapping[str, str], layout: Layout) -> Batch:
    weight_at = _find(layout.weight, table) if layout.weight else None
    key_at = _find_key(layout.key, table)
    positions = [_find(name, table) for name in layout.columns or ()] or _default_columns(table, (weight_at, key_at))
    parts = [table.numbers(position) for position in positions]
    coords = parts[0] if len(parts) == 1 and parts[0].ndim == 2 else np.column_stack(parts)
    weights = None if weight_at is None else np.asarray(table.numbers(weight_at), np.float64)
    if weights is not None and weights.ndim > 1:
        raise MessageError(MALFORMED, f"the weight {layout.weight!r} is a list, not a number")
    if key_at is None:
        return Batch(coords, weights, [attributes.get(layout.key) if layout.key else None], None)
    values, index = table.values(key_at)
    if index.shape != (len(coords),):
        raise MessageError(MALFORMED, f"the key {layout.key!r} is not one value a row")
    places: dict[str | None, int] = {}
    place = np.array([places.setdefault(_key(value), len(places)) for value in values])
    return Batch(coords, weights, list(places), place[index] if len(places) > 1 else None)


def _default_columns(table: Table, taken: Sequence[int | None]) -> list[int]:
    ranks = {position: rank for position, rank in enumerate(table.ranks) if position not in taken}
    best = max(ranks.values(), default=OTHER)
    found = [position for position, rank in ranks.items() if rank == best]
    if best == OTHER or (best == VECTORS and len(found) > 1):
        raise MessageError(MALFORMED, f"name the coordinates with --columns or --geo: {names.listing(table.names)}")
    return found


def _key(value: object) -> str | None:
    if isinstance(value, bytes):
        return value.decode()
    return None if isinstance(value, float) and np.isnan(value) else key_text(value)


def _find(name: str, table: Table) -> int:
    if name.isdecimal() and not table.packed and name not in table.names:
        raise InputError(f"the fields of a JSON record have no order, so column {name} must be given by name")
    return names.find(name, table.names, "the message")


def _find_key(name: str | None, table: Table) -> int | None:
    if name is None:
        return None
    if name.isdecimal() or name in table.names or names.fold(name) in map(names.fold, table.names):
        return _find(name, table)
    return None


def event_micros(attributes: Mapping[str, str], name: str) -> int:
    """The time in an attribute, written as Beam and Dataflow expect it: epoch milliseconds, or RFC 3339."""
    if name not in attributes:
        raise MessageError(BAD_TIME, f"the message has no attribute {name!r}")
    text = attributes[name].strip()
    try:
        if _MILLIS.fullmatch(text):
            return micros(_EPOCH + timedelta(milliseconds=int(text)))
        if found := _RFC_3339.fullmatch(text):
            day, clock, fraction, zone = found.groups("")
            zone = "+00:00" if zone in "Zz" else zone
            return micros(datetime.fromisoformat(f"{day}T{clock}.{fraction[:6]:0<6}{zone}").astimezone(timezone.utc))
    except (ValueError, OverflowError):
        pass
    raise MessageError(BAD_TIME, f"{name} is {text!r}, not epoch milliseconds or RFC 3339 with a time zone")


def micros(time: datetime) -> int:
    return (time - _EPOCH) // timedelta(microseconds=1)


def pack(table: pa.Table, max_bytes: int) -> Iterator[bytes]:
    """The rows as Arrow IPC messages, as few as fit in `max_bytes` each."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    data = sink.getvalue()
    if data.size <= max_bytes:
        yield data.to_pybytes()
    elif table.num_rows == 1:
        raise InputError(f"one row takes {data.size:,} bytes, and a message may have {max_bytes:,}")
    else:
        step = max(table.num_rows * max_bytes // data.size - 1, 1)
        for start in range(0, table.num_rows, step):
            yield from pack(table.slice(start, step), max_bytes)
