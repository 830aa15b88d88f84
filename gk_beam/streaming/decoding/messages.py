"""Messages' rows and their event times."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.errors import InputError
from gk_beam.sketches.settings import Settings
from gk_beam.streaming.decoding import message_formats
from gk_beam.streaming.decoding.message_formats import MALFORMED, TOO_LARGE, WRONG_DIMENSION, Message, MessageError
from gk_beam.tables import names
from gk_beam.tables.rows import Rows, validate_rows
from gk_beam.tables.selection import Binding, Selection, bind
from gk_beam.tables.table import Kind
from gk_beam.tables.values import times

BAD_TIME = "bad_time"
MAX_MESSAGE_BYTES = 7_000_000  # what Dataflow's Streaming Engine takes from Pub/Sub
MAX_KEY_LENGTH = 1024  # Pub/Sub's own limit on an attribute, and far below Dataflow's 2 MB on a key

_USUAL_TIME = "epoch milliseconds or RFC 3339 with a time zone (see --time-format)"
_EVENT_TIME = re.compile(r"-?\d+|\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class Layout(Selection):
    """Where a message keeps its points. `StreamStats` describes the fields; `time` is its `time_attribute`."""

    dimension: int | None = None
    max_message_bytes: int = MAX_MESSAGE_BYTES


def decode(data: bytes, attributes: Mapping[str, str], layout: Layout, settings: Settings) -> Rows:
    """Raises MessageError, and nothing else, whatever the bytes."""
    if len(data) > layout.max_message_bytes:
        raise MessageError(TOO_LARGE, f"the message has {len(data):,} bytes; the limit is {layout.max_message_bytes:,}")
    return to_rows(lambda: message_formats.parse(data), [attributes], None, layout, settings)


def to_rows(
    parse: Callable[[], Message],
    attributes: Sequence[Mapping[str, str]],
    owners: NDArray[np.intp] | None,
    layout: Layout,
    settings: Settings,
) -> Rows:
    """The rows of one message, or of several as one table, where `owners` has the message of each of its rows."""
    try:
        message = parse()
        binding = _bind(message, layout, settings.geo)
        message_formats.check_size(message.size * binding.dimension)
        block = message.read(binding.kinds())
        for position in binding.coordinates:
            if message.columns[position].kind is Kind.VECTOR and not binding.geo:
                message_formats.one_width(block.column(position))
        _check_dimension(binding.dimension, layout, settings)
        rows = validate_rows(block, binding, settings)
        if layout.key and binding.key is None:
            keys = pa.array([each.get(layout.key) for each in attributes], pa.string())
            rows = rows.with_keys(keys.take(np.zeros(rows.size, np.intp) if owners is None else owners))
    except MessageError:
        raise
    except Exception as error:  # whatever a library makes of damaged bytes, a runner would retry them for ever
        raise MessageError(MALFORMED, str(error) or type(error).__name__) from None
    for keys in (rows.keys, rows.rejects.keys):
        if keys is not None and (pc.max(pc.utf8_length(keys)).as_py() or 0) > MAX_KEY_LENGTH:
            raise MessageError(TOO_LARGE, f"a key is longer than {MAX_KEY_LENGTH} characters")
    return rows


def _bind(message: Message, layout: Layout, geo: bool) -> Binding[Message]:
    """Whether the points are degrees was settled with the stream's settings, and no message can change that."""
    selection = _selection(message, layout)
    binding = bind(message, selection)
    if binding.geo and not geo:
        raise InputError(f"the message says that its points are in degrees; give --geo {','.join(binding.names)}")
    if not (geo and message.named) or len(binding.coordinates) > 2:
        return binding
    return bind(message, replace(selection, columns=None, geo=selection.columns or binding.names))


def _selection(message: Message, layout: Layout) -> Selection:
    by_number = [name for name in (*(layout.columns or ()), layout.weight, layout.key) if name and name.isdecimal()]
    if not message.named and not by_number:
        if layout.weight:
            raise MessageError(MALFORMED, f"a plain array has no column {layout.weight!r}; give the weight's number")
        return Selection()
    if not message.ordered and (unknown := set(by_number) - set(message.names)):
        raise InputError(f"the fields of a JSON record have no order, so column {min(unknown)} must be given by name")
    key = layout.key
    is_column = key is not None and (key in by_number or names.fold(key) in map(names.fold, message.names))
    return Selection(layout.columns, weight=layout.weight, key=key if is_column else None)


def _check_dimension(found: int, layout: Layout, settings: Settings) -> None:
    if layout.dimension not in (None, found):
        raise MessageError(WRONG_DIMENSION, f"the points have dimension {found}, not {layout.dimension}")
    try:
        settings.check_dimension(found)
    except ValueError as error:
        raise MessageError(WRONG_DIMENSION, str(error)) from None


def event_times(
    attributes: Sequence[Mapping[str, str]], name: str, time_format: str | None = None
) -> list[int | MessageError]:
    """Each message's time attribute. By default it is as Beam and Dataflow expect: epoch milliseconds, or RFC 3339."""
    texts = [each.get(name, "").strip() for each in attributes]
    plausible = [text if text and (time_format or _EVENT_TIME.fullmatch(text)) else None for text in texts]
    found: list[int | MessageError] = times.to_micros(pa.array(plausible, pa.string()), time_format or "ms").tolist()
    expected = f"a time in the format {time_format}" if time_format else _USUAL_TIME
    for i in (i for i, micros in enumerate(found) if micros == times.NO_TIME):
        wrong = f"{name} is {texts[i]!r}, not {expected}"
        found[i] = MessageError(BAD_TIME, wrong if name in attributes[i] else f"the message has no attribute {name!r}")
    return found
