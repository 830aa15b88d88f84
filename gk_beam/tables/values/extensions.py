"""Decodes the extension types whose stored values would mislead: UUIDs, bool8, and pandas' periods and intervals."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_UUID_DASHES = [8, 12, 16, 20]  # the digits that a dash comes before
# By a period's frequency: NumPy's unit, how many of those a period lasts, and at which one period 0 starts.
_PERIODS = {"Y-DEC": ("Y", 1, 0), "A-DEC": ("Y", 1, 0), "Q-DEC": ("M", 3, 0), "W-SUN": ("D", 7, -10)}
_PERIODS |= {"min": ("m", 1, 0), "T": ("m", 1, 0), "H": ("h", 1, 0)}
_PERIODS |= {unit: (unit, 1, 0) for unit in ("M", "D", "h", "s", "ms", "us", "ns")}


def name_of(arrow_type: pa.DataType, field: pa.Field | None = None) -> str:
    """Returns a column's extension name, or "". Unless a library has registered the type, only the field has it."""
    if isinstance(arrow_type, pa.BaseExtensionType):
        return str(arrow_type.extension_name)
    return str(((field and field.metadata) or {}).get(b"ARROW:extension:name", b"").decode(errors="replace"))


def decode(array: pa.Array, field: pa.Field | None = None) -> pa.Array:
    """Returns what the values of an extension type stand for, which for most is their storage."""
    storage = array.storage if isinstance(array, pa.ExtensionArray) else array
    match name_of(array.type, field):
        case "arrow.uuid" if storage.type == pa.binary(16):
            return _format_uuids(storage)
        case "arrow.bool8" if storage.type == pa.int8():
            return pc.not_equal(storage, 0)
        case "pandas.period" if storage.type == pa.int64():
            return _period_starts(storage, _parameter(array.type, field, "freq"))
        case "pandas.interval" if pa.types.is_struct(storage.type):
            closed = _parameter(array.type, field, "closed")
            left, right = (end.cast(pa.string()) for end in storage.flatten())
            opening, closing = "[" if closed in ("left", "both") else "(", "]" if closed in ("right", "both") else ")"
            return pc.binary_join_element_wise(opening, left, ", ", right, closing, "")
    return storage


def _parameter(arrow_type: pa.DataType, field: pa.Field | None, name: str) -> str:
    """Returns a parameter of one of pandas' types."""
    if isinstance(arrow_type, pa.BaseExtensionType) or field is None:
        return str(getattr(arrow_type, name))
    return str(json.loads(field.metadata[b"ARROW:extension:metadata"])[name])


def _format_uuids(array: pa.Array) -> pa.Array:
    data = memoryview(array.buffers()[1] or b"").cast("B")[16 * array.offset : 16 * (array.offset + len(array))]
    digits = np.frombuffer(data.hex().encode(), np.uint8).reshape(-1, 32)
    text = np.ascontiguousarray(np.insert(digits, _UUID_DASHES, ord("-"), axis=1)).view("S36").ravel()
    return pa.array(text, pa.binary(), mask=np.asarray(array.is_null())).cast(pa.string())


def _period_starts(ordinals: pa.Array, frequency: str) -> pa.Array:
    """Returns when each period starts. Those of a rare frequency become text, which serves as a key but as no time."""
    if frequency not in _PERIODS:
        return pc.binary_join_element_wise(frequency, ordinals.cast(pa.string()), " ")
    unit, length, first = _PERIODS[frequency]
    starts = (ordinals.fill_null(0).to_numpy() * length + first).astype(f"datetime64[{unit}]")
    arrow_unit = "D" if unit in ("Y", "M") else "s" if unit in ("h", "m") else unit
    return pa.array(starts.astype(f"datetime64[{arrow_unit}]"), mask=np.asarray(ordinals.is_null()))
