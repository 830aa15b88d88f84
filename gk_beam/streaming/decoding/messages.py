"""Decodes a message into validated rows, and reads its event time."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.sketches.column_names import has_names
from gk_beam.sketches.settings import Settings
from gk_beam.streaming.decoding import message_formats
from gk_beam.streaming.decoding.message_formats import MessageError, MessageTable
from gk_beam.tables.rows import ValidatedRows, validate_rows
from gk_beam.tables.selection import Binding, Selection, bind, find_degrees
from gk_beam.tables.table import ColumnKind
from gk_beam.tables.text_models import ModelError, TextModel
from gk_beam.tables.values import times
from gk_beam.tables.values.keys import to_keys

MAX_MESSAGE_BYTES = 7_000_000  # what Dataflow's Streaming Engine takes from Pub/Sub
MAX_KEY_LENGTH = 1024  # Pub/Sub's own limit on an attribute, and far below Dataflow's 2 MB on a key

_DEFAULT_TIME_FORMATS = "epoch milliseconds or RFC 3339 with a time zone (see --time-format)"
_EVENT_TIME = re.compile(r"-?\d+|\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class MessageOptions:
    """The options of `StreamStats` that say how to read a message.

    `columns` names the coordinates even where they were given as `geo`. `Settings.geo` says whether they are degrees.
    """

    columns: tuple[str, ...] | None = None
    weight: str | None = None
    keys: tuple[str, ...] = ()
    time_attribute: str | None = None
    time_format: str | None = None
    dimension: int | None = None
    max_message_bytes: int = MAX_MESSAGE_BYTES
    baseline_columns: tuple[str, ...] = ()  # the names that a baseline was saved with, for when `columns` is None
    model: TextModel | None = None  # if there is one, `columns` names the texts to embed


def decode_message(
    data: bytes, attributes: Mapping[str, str], options: MessageOptions, settings: Settings
) -> ValidatedRows:
    """Returns a message's rows. Whatever the bytes, it raises only MessageError, unless a text model fails."""
    if len(data) > (limit := options.max_message_bytes):
        raise MessageError("too_large", f"the message has {len(data):,} bytes; the limit is {limit:,}")
    return table_to_rows(lambda: message_formats.parse_message(data), [attributes], None, options, settings)


def table_to_rows(
    parse: Callable[[], MessageTable],
    attributes: Sequence[Mapping[str, str]],
    message_indices: NDArray[np.intp] | None,
    options: MessageOptions,
    settings: Settings,
) -> ValidatedRows:
    """Returns the validated rows of one message, or of several that share a table.

    Args:
        parse: Makes the table. It is called here so that its errors, too, become MessageError.
        attributes: Those of each message. They give whichever parts of the key no column has.
        message_indices: For each row, which message it is from; None if there is one message.
        options: Which columns to read.
        settings: Those of the sketches that the points must suit.
    """
    try:
        table = parse()
        selection = _prefer_attributes(_select_columns(table, options), table, attributes)
        binding = _bind_columns(table, selection, settings.geo)
        message_formats.check_value_count(table.row_count * binding.dimension)
        block = table.read(binding.kinds())
        for position in binding.coordinates:
            if table.columns[position].kind is ColumnKind.VECTOR and not (binding.geo or binding.model):
                message_formats.common_width(block.column(position))
        if not binding.model:  # whose dimension was checked when the stream was built
            _check_dimension(binding.dimension, options, settings)
        rows = validate_rows(block, binding, settings)
        if from_attributes := [name for name in options.keys if name not in selection.keys]:
            joined = ",".join(options.keys)
            if len(options.keys) > 1 and has_names([*table.names, *attributes[0]], [joined]):
                raise InputError(
                    f"the key is several names, but the message has {joined} as one; put it in double quotes"
                )
            indices = np.zeros(rows.size, np.intp) if message_indices is None else message_indices
            positions = zip(selection.keys, binding.keys, strict=True)
            parts = {name: to_keys(block.column(position), table)[0] for name, position in positions}
            for name in from_attributes:
                parts[name] = pa.array([of_message.get(name) for of_message in attributes], pa.string()).take(indices)
            rows = rows.with_keys([parts[name] for name in options.keys])
    except (MessageError, ModelError):
        raise
    except Exception as error:  # whatever a library makes of damaged bytes, a runner would retry them for ever
        raise MessageError("malformed", str(error) or type(error).__name__) from None
    for keys in (rows.keys, rows.rejects.keys):
        if keys is not None and (pc.max(pc.utf8_length(keys)).as_py() or 0) > MAX_KEY_LENGTH:
            raise MessageError("too_large", f"a key is longer than {MAX_KEY_LENGTH} characters")
    return rows


def _prefer_attributes(selection: Selection, table: MessageTable, attributes: Sequence[Mapping[str, str]]) -> Selection:
    """Leaves out each key that an attribute has by its very name, and a column only loosely."""
    keys = list(selection.keys)
    for key in (key for key in selection.keys if key not in table.names and not key.isdecimal()):
        if len(has_key := {key in of_message for of_message in attributes}) > 1:
            raise InputError("only some of the messages have the key as an attribute")  # they are then decoded apart
        if True in has_key:
            keys.remove(key)
    return replace(selection, keys=tuple(keys))


def _bind_columns(table: MessageTable, selection: Selection, geo: bool) -> Binding[MessageTable]:
    """Finds the columns in a table. The stream's settings say whether they are degrees; no message can change that."""
    if geo and table.named and not selection.columns and find_degrees(table, selection):
        return bind(table, replace(selection, degrees=True))
    binding = bind(table, selection)
    if binding.geo and not geo:
        raise InputError(f"the message says that its points are in degrees; give --geo {','.join(binding.names)}")
    if not (geo and table.named) or len(binding.coordinates) > 2:
        return binding
    return bind(table, replace(selection, columns=None, geo=selection.columns or binding.names))


def _select_columns(table: MessageTable, options: MessageOptions) -> Selection:
    """Returns the columns to read from this table.

    An array without names holds just the coordinates, in order, unless the options give columns by number. A key that
    is no column is left out, to be read from the attributes.
    """
    named = (*(options.columns or ()), options.weight, *options.keys)
    numbered = [name for name in named if name and name.isdecimal()]
    if not table.named and not numbered:
        if options.weight:
            raise MessageError("malformed", f"a plain array has no column {options.weight!r}; give the weight's number")
        if options.model:
            raise MessageError("malformed", "a plain array has no column of text")
        return Selection()
    if not table.has_column_order and (unknown := set(numbered) - set(table.names)):
        raise InputError(f"the fields of a JSON record have no order, so column {min(unknown)} must be given by name")
    keys = tuple(key for key in options.keys if key in numbered or has_names(table.names, [key]))
    columns = options.columns or _columns_of_baseline(table, options.baseline_columns)
    return Selection(columns, weight=options.weight, keys=keys, model=options.model)


def _columns_of_baseline(table: MessageTable, saved: tuple[str, ...]) -> tuple[str, ...] | None:
    """Returns the baseline's names if the table must be read by them. Whole points may have any name."""
    if not (saved and table.named):
        return None
    if has_names(table.names, saved):
        return saved
    kinds = {column.kind for column in table.columns if column.auto_select}
    has_points = table.default_columns or kinds & {ColumnKind.VECTOR, ColumnKind.GEOMETRY}
    return None if has_points or len(saved) == 1 else saved


def _check_dimension(dimension: int, options: MessageOptions, settings: Settings) -> None:
    if options.dimension not in (None, dimension):
        raise MessageError("wrong_dimension", f"the points have dimension {dimension}, not {options.dimension}")
    try:
        settings.check_dimension(dimension)
    except ValueError as error:
        raise MessageError("wrong_dimension", str(error)) from None


def parse_event_times(
    attributes: Sequence[Mapping[str, str]], name: str, time_format: str | None = None
) -> list[int | MessageError]:
    """Returns the time in each message's attribute `name`, in microseconds, or the error that it causes.

    By default it is written as Beam and Dataflow expect: in epoch milliseconds, or RFC 3339.
    """
    texts = [of_message.get(name, "").strip() for of_message in attributes]
    plausible = [text if text and (time_format or _EVENT_TIME.fullmatch(text)) else None for text in texts]
    parsed: list[int | MessageError] = times.to_micros(pa.array(plausible, pa.string()), time_format or "ms").tolist()
    expected = f"a time in the format {time_format}" if time_format else _DEFAULT_TIME_FORMATS
    for i in (i for i, micros in enumerate(parsed) if micros == times.NO_TIME):
        wrong, missing = f"{name} is {texts[i]!r}, not {expected}", f"the message has no attribute {name!r}"
        parsed[i] = MessageError("bad_time", wrong if name in attributes[i] else missing)
    return parsed
