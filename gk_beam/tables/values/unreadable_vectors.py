"""Recognises vectors in the forms that are not read, so that their column is refused and no other stands in for it.

Each test is strict enough that a hash, a UUID, an image or a list of tags does not pass it.
"""

import base64
import contextlib
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gk_beam.tables.table import most_common

MIN_WIDTH = 8  # fewer numbers than this in one cell are as likely a box, a date or some codes
_HEAD = 1024  # the characters or bytes of a value that are looked at
_NAME = re.compile(r"(?:^|[\W_]|(?<=[a-z])(?=[A-Z]))(?i:emb|embeddings?|vec|vectors?)(?i:_?(?:\d+|b64|base64))?$")
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
_ITEM = r"(?:\d+:)?[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"  # a number, perhaps after its index
_RUN = re.compile(rf"(?<![\w.])(?:{_ITEM}[\s,;|\"']+){{{MIN_WIDTH - 1}}}{_ITEM}")
MIN_ENCODED = 40  # characters of base64; a UUID and an MD5 hash have fewer
_BASE64 = re.compile(rf"[\w+/-]{{{MIN_ENCODED}}}[\w+/\r\n-]*={{0,2}}", re.ASCII)
_HEX = re.compile(r"(?:\\x|0x)?((?:[0-9a-fA-F]{2}){32,})[0-9a-fA-F]?")
_ESCAPE = re.compile(rb"\\(?:x[0-9a-fA-F]{2}|[\\'nrt])")
_INDEXED = re.compile(r"""\[\{["'](?:index|idx)["']: ?\d+, ?["'](?:value|weight)["']""")
_TSVECTOR = re.compile(r"'[^']+':\d+[A-D]?[ ,]")  # PostgreSQL's index of words, whose usual name is search_vector
_MAGNITUDES = {"<f4": (1e-9, 1e5), ">f4": (1e-9, 1e5), "<f8": (1e-12, 1e9), "<f2": (0, 8)}  # of plausible floats
_MIN_HALF_FLOATS = 32  # most pairs of bytes are a plausible float16, so it takes more of them to tell

_AS_LISTS = "save them as lists of numbers"
_BYTES = "vectors as raw bytes or hex; decode each with numpy.frombuffer(value, dtype), and " + _AS_LISTS
_ARRAYS = "NumPy arrays that were saved or pickled as bytes; load each, and " + _AS_LISTS
_BASE64_TEXT = "vectors in base64; decode each with numpy.frombuffer(base64.b64decode(value), dtype), and " + _AS_LISTS
_MATRIX = "a matrix in each row, as of token embeddings; pool or flatten each to one vector, and " + _AS_LISTS
_SPARSE = "sparse vectors that do not state their length; make them dense, and " + _AS_LISTS
_UNKNOWN = "many numbers in each row, in a form that is not read; " + _AS_LISTS


def is_vector_name(name: str) -> bool:
    """Returns whether a name is like "embedding" or "title_vec"."""
    return bool(_NAME.search(name))


def describe(name: str, values: Sequence[Any]) -> str | None:
    """Returns what a column holds and how to convert it, if most of these values are vectors that cannot be read."""
    named = is_vector_name(name)
    if _are_sparse(values, named):
        return _SPARSE
    forms = [form for value in values if (form := _describe_value(value, named))]
    return most_common(forms) if 2 * len(forms) > len(values) else None


def describe_encoded(text: str, named: bool = False) -> str | None:
    """Describes text that is floats in hex or base64. In a column `named` like vectors, any bytes count."""
    head = text[:_HEAD]
    if match := _HEX.fullmatch(head):
        return _describe_bytes(bytes.fromhex(match[1]), named)
    if not _BASE64.fullmatch(head):
        return None
    digits = "".join(head.rstrip("=").split())
    data = base64.b64decode(digits + "A" * (-len(digits) % 4), "-_")[: len(digits) * 3 // 4]
    return _BASE64_TEXT if named or _are_floats(data) else None


def _describe_value(value: Any, named: bool) -> str | None:
    if isinstance(value, bytes):
        if value.isascii() and (text := value[:_HEAD].decode()).isprintable():
            return _describe_value(text, named)
        return _describe_bytes(value[:_HEAD], named)
    if isinstance(value, str):
        if form := describe_encoded(value, named):
            return form
        if "\\x" in value:  # as Python and DuckDB print bytes
            escaped = value[:_HEAD].removeprefix("b'").removeprefix('b"').encode()
            return _describe_bytes(_ESCAPE.sub(_unescape, escaped)[:-4], named)  # the end may be a quote, or cut
    elif not isinstance(value, list):  # a record's fields are columns of their own
        return None
    text = (value if isinstance(value, str) else str(_first_items(value)))[:_HEAD]
    if _INDEXED.match(text):
        return _SPARSE
    if len(text) < 2 * MIN_WIDTH or _TSVECTOR.match(text) or not (named or _RUN.search(text)):
        return None
    found = re.findall(_NUMBER, text)
    is_numeric = 2 * sum(map(len, found)) > len("".join(text.split())) and any(not n.isdigit() for n in found)
    if len(found) < MIN_WIDTH or not (named or is_numeric):
        return None
    if re.match(r"[\w.]*\(?\s*\[\s*\[", text):
        return _MATRIX if _RUN.search(text) else _SPARSE
    return _SPARSE if re.search(r"\d: ?[-\d]|ind(?:ex|ices)", text) else _UNKNOWN


def _describe_bytes(data: bytes, named: bool) -> str | None:
    if data.startswith(b"\x93NUMPY") or (data.startswith(b"\x80") and b"numpy" in data[:64]):
        return _ARRAYS
    return _BYTES if (named and len(data) >= MIN_WIDTH) or _are_floats(data) else None


def _unescape(match: re.Match[bytes]) -> bytes:
    return match[0].decode("unicode_escape").encode("latin-1")


def _first_items(value: Any) -> Any:
    """Cuts nested lists short, since a matrix may have a million numbers."""
    if not isinstance(value, list):
        return value
    return [_first_items(item) for item in value[: MIN_WIDTH if value and isinstance(value[0], list) else 64]]


def _are_floats(data: bytes) -> bool:
    """Returns whether bytes are floats of ordinary sizes, which compressed or random bytes practically never are."""
    for dtype, (least, most) in () if data.isascii() else _MAGNITUDES.items():
        with np.errstate(invalid="ignore"):
            floats = np.frombuffer(data, dtype, len(data) // np.dtype(dtype).itemsize).astype(np.float64)
        sizes = np.abs(floats[floats != 0])
        is_enough = len(np.unique(sizes)) >= (MIN_WIDTH if least else _MIN_HALF_FLOATS)
        if is_enough and ((sizes > least) & (sizes < most)).all() and (least or floats.min() < 0):
            return True
    return False


def _are_sparse(values: Sequence[Any], named: bool) -> bool:
    """Returns whether values are records of indices and values, or of weights under keys that keep changing."""
    records = [record for record in map(_as_record, values) if record]
    if 2 * len(records) <= len(values):
        return False
    if all({"indices", "values"} <= record.keys() for record in records):
        return True
    keys = {str(key) for record in records for key in record}
    types = {type(item) for record in records for item in record.values()}
    keys_change = len(keys) >= MIN_WIDTH and len(keys) > 2 * sum(map(len, records)) / len(records)
    return keys_change and types <= {int, float} and (named or float in types or all(map(str.isdigit, keys)))


def _as_record(value: Any) -> dict[Any, Any] | None:
    """Returns a dict, its JSON or Python text, or an Arrow map's pairs as a dict."""
    with contextlib.suppress(ValueError, TypeError, RecursionError):
        if isinstance(value, str) and value.startswith("{"):
            value = json.loads(re.sub(r"(?<=[{ ])(\d+):", r'"\1":', value.replace("'", '"')))
        elif isinstance(value, list) and value and isinstance(value[0], tuple):
            value = dict(value)
    return value if isinstance(value, dict) else None
