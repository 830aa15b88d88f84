"""Converts columns to keys. Keys are always text, so that 7 in Parquet, CSV and JSON is one group."""

import json
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.errors import InputError
from gk_beam.tables import names
from gk_beam.tables.table import RowWarning, TableSchema
from gk_beam.tables.values import layouts, numbers

MERGED_KEYS = "joined keys"  # the topic of a `RowWarning`
_INVISIBLE = re.compile("[\u00ad\u180e\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
_SPACES = re.compile("[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_WIDTH_FORMS = re.compile("[\uff01-\uffee]+")  # the only compatibility forms that are joined: x² is not x2
_TRIMMED = "\0 \t\n\r\v\f\x1c\x1d\x1e\x1f\x85\u2028\u2029\u200c\u200d"


def key_text(value: object) -> str | None:
    """Returns the key that a JSON value stands for: 7, 7.0 and "7" are the same."""
    if value is None or isinstance(value, str):
        return value
    if value != value:  # NaN
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value, ensure_ascii=False, sort_keys=True)


def normalize_key(key: str) -> str:
    """Normalises a key and drops its invisible characters. Inner joiners stay: they change Persian and emoji."""
    key = _WIDTH_FORMS.sub(lambda match: unicodedata.normalize("NFKC", match[0]), key)
    return unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", key)).strip(_TRIMMED))


def merged_keys_note(rows: int, example: str) -> str:
    """Returns the warning that normalising changed the keys of some rows."""
    count = "1 row" if rows == 1 else f"{rows:,} rows"
    return f"joined keys that differ only by spaces or Unicode form, in {count}: {example}"


def to_keys(array: pa.Array, source: TableSchema) -> tuple[pa.Array, RowWarning | None]:
    """Returns a column as text keys, and a warning if normalising changed any."""
    array = layouts.to_plain(array)
    if pa.types.is_integer(array.type):  # formats each distinct number once, which is quicker
        encoded = array.dictionary_encode()
        return encoded.dictionary.cast(pa.string()).take(encoded.indices), None
    if pa.types.is_floating(array.type):
        array = _format_floats(array.cast(pa.float64()) if pa.types.is_float16(array.type) else array)
    try:
        text = array.cast(pa.string())
    except pa.ArrowException:
        first = names.format_value(next(iter(array.drop_null()[:1].to_pylist()), None))
        message = f"the key of {source.name} holds {array.type}, such as {first}; --key needs text or numbers"
        raise InputError(message) from None
    text, warning = (text, None) if numbers.is_number(array.type) else normalize_keys(text)
    return pc.if_else(pc.equal(text, ""), pa.scalar(None, pa.string()), text) if source.blank_is_null else text, warning


def normalize_keys(text: pa.Array) -> tuple[pa.Array, RowWarning | None]:
    """Normalises a column of text keys, and returns it with a warning if any changed."""
    if pc.all(pc.string_is_ascii(text), min_count=0).as_py() and pc.utf8_trim(text, _TRIMMED).equals(text):
        return text, None
    encoded = text.dictionary_encode()
    originals = encoded.dictionary.to_pylist()
    keys = [normalize_key(key) for key in originals]
    changed = [i for i, key in enumerate(keys) if key != originals[i] and key]
    warning = None
    if changed:
        count = pc.is_in(encoded.indices, pa.array(changed, encoded.indices.type)).true_count
        warning = RowWarning(MERGED_KEYS, count, f"{originals[changed[0]]!a} is now {keys[changed[0]]!r}")
    return pa.array(keys, pa.string()).take(encoded.indices), warning


def join_keys(columns: Sequence[pa.Array]) -> pa.Array:
    """Returns `labels.join_key` of each row of some columns of text keys."""
    if len(columns) == 1:
        return columns[0]
    quoted = []
    for column in columns:
        encoded = column.dictionary_encode()
        texts = map(json.encoder.encode_basestring, encoded.dictionary.to_numpy(zero_copy_only=False))
        quoted.append(pa.array(texts, pa.string()).take(encoded.indices).fill_null("null"))
    return pc.binary_join_element_wise("[", pc.binary_join_element_wise(*quoted, ", "), "]", "")


def split_keys(keys: pa.Array, count: int) -> list[pa.Array]:
    """Undoes `join_keys`, for keys of this many columns."""
    if count < 2:
        return [keys]
    encoded = keys.dictionary_encode()
    rows = json.loads(f"[{','.join(encoded.dictionary.to_numpy(zero_copy_only=False))}]")
    return [pa.array([row[i] for row in rows], pa.string()).take(encoded.indices) for i in range(count)]


def _format_floats(array: pa.Array) -> pa.Array:
    """Formats floats as keys, with 7.0 as "7" and NaN as null.

    pandas turns integer keys into floats as soon as one is missing, and writes NaN for that one.
    """
    values = array.to_numpy(zero_copy_only=False)
    whole = (np.abs(values) < 2.0**63) & (values == np.floor(values))
    integers = pa.array(np.where(whole, values, 0).astype(np.int64), mask=~whole)
    return pc.coalesce(integers.cast(pa.string()), pa.array(values, from_pandas=True).cast(pa.string()))
