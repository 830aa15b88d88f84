"""Keys are text whatever their type in the input, so that 7 in Parquet, CSV and JSON is one group."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.errors import InputError
from gk_beam.tables import numbers
from gk_beam.tables.table import Schema


def key_text(value: object) -> str | None:
    """The key that a JSON value stands for: 7, 7.0 and "7" are the same."""
    if value is None or isinstance(value, str):
        return value
    if value != value:  # NaN
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value, ensure_ascii=False, sort_keys=True)


def to_keys(array: pa.Array, source: Schema) -> pa.Array:
    array = numbers.plain(array)
    if pa.types.is_floating(array.type):
        array = _whole_as_integers(array.cast(pa.float64()) if pa.types.is_float16(array.type) else array)
    try:
        text = array.cast(pa.string())
    except pa.ArrowException:
        raise InputError(f"the key column of {source.name} holds {array.type}, which is not text") from None
    if not source.blank_is_null:
        return text
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.equal(text, ""), pa.scalar(None, pa.string()), text)


def _whole_as_integers(array: pa.Array) -> pa.Array:
    """pandas turns integer keys into floats as soon as one is missing, and writes NaN for that one."""
    values = array.to_numpy(zero_copy_only=False)
    whole = (np.abs(values) < 2.0**63) & (values == np.floor(values))
    integers = pa.array(np.where(whole, values, 0).astype(np.int64), mask=~whole)
    return pc.coalesce(integers.cast(pa.string()), pa.array(values, from_pandas=True).cast(pa.string()))
