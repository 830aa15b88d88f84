"""Keys are text whatever their type in the input, so that 7 in Parquet, CSV and JSON is one group."""

import json
import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gk_beam.errors import InputError
from gk_beam.tables import names
from gk_beam.tables.table import Remark, Schema
from gk_beam.tables.values import numbers

JOINED = "joined keys"
_INVISIBLE = re.compile("[\u00ad\u180e\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
_SPACES = re.compile("[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_WIDTH_FORMS = re.compile("[\uff01-\uffee]+")  # the only compatibility forms that are joined: x² is not x2
_EDGES = "\0 \t\n\r\v\f\x1c\x1d\x1e\x1f\x85\u2028\u2029\u200c\u200d"


def key_text(value: object) -> str | None:
    """The key that a JSON value stands for: 7, 7.0 and "7" are the same."""
    if value is None or isinstance(value, str):
        return value
    if value != value:  # NaN
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value, ensure_ascii=False, sort_keys=True)


def clean(key: str) -> str:
    """A key without what cannot be seen in it. Joiners inside a word stay, as they change Persian and emoji."""
    key = _WIDTH_FORMS.sub(lambda found: unicodedata.normalize("NFKC", found[0]), key)
    return unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", key)).strip(_EDGES))


def joined_note(rows: int, example: str) -> str:
    return f"joined keys that differ only by spaces or Unicode form, in {rows:,} row{'s' * (rows != 1)}: {example}"


def to_keys(array: pa.Array, source: Schema) -> tuple[pa.Array, Remark | None]:
    """The keys, and a remark if any had to be cleaned."""
    array = numbers.plain(array)
    if pa.types.is_integer(array.type):  # spelling a number takes longer than finding it again
        encoded = array.dictionary_encode()
        return encoded.dictionary.cast(pa.string()).take(encoded.indices), None
    if pa.types.is_floating(array.type):
        array = _whole_as_integers(array.cast(pa.float64()) if pa.types.is_float16(array.type) else array)
    try:
        text = array.cast(pa.string())
    except pa.ArrowException:
        first = names.format_value(next(iter(array.drop_null()[:1].to_pylist()), None))
        raise InputError(
            f"the key of {source.name} holds {array.type}, such as {first}; --key needs text or numbers"
        ) from None
    text, remark = (text, None) if numbers.is_number(array.type) else cleaned(text)
    return pc.if_else(pc.equal(text, ""), pa.scalar(None, pa.string()), text) if source.blank_is_null else text, remark


def cleaned(text: pa.Array) -> tuple[pa.Array, Remark | None]:
    if pc.all(pc.string_is_ascii(text), min_count=0).as_py() and pc.utf8_trim(text, _EDGES).equals(text):
        return text, None
    encoded = text.dictionary_encode()
    spellings = encoded.dictionary.to_pylist()
    keys = [clean(key) for key in spellings]
    changed = [i for i, key in enumerate(keys) if key != spellings[i] and key]
    remark = None
    if changed:
        count = pc.is_in(encoded.indices, pa.array(changed, encoded.indices.type)).true_count
        remark = Remark(JOINED, count, f"{spellings[changed[0]]!a} is now {keys[changed[0]]!r}")
    return pa.array(keys, pa.string()).take(encoded.indices), remark


def _whole_as_integers(array: pa.Array) -> pa.Array:
    """pandas turns integer keys into floats as soon as one is missing, and writes NaN for that one."""
    values = array.to_numpy(zero_copy_only=False)
    whole = (np.abs(values) < 2.0**63) & (values == np.floor(values))
    integers = pa.array(np.where(whole, values, 0).astype(np.int64), mask=~whole)
    return pc.coalesce(integers.cast(pa.string()), pa.array(values, from_pandas=True).cast(pa.string()))
