"""Vectors out of Arrow columns: lists, Spark's structs, and the text that NumPy, PostgreSQL and Spark write."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.tables.values import numbers

SPARK_FIELDS = ("size", "indices", "values")
SHORTENED = "..."  # what NumPy and pandas print in place of the middle of a long array

_ITEMS = r"[^\[\](){}]*"
_GAP = r"\s*,\s*|\s+"
_SCALAR = r"np\.(?:float|u?int)\d+\(([^()]*)\)"  # NumPy 2 prints a list of its numbers so
_DECIMAL = r"[-+]?\d+\.\d+(?:[eE][-+]?\d+)?"
_DENSE = (
    rf"^\s*(?:array|tensor|DenseVector|WrappedArray|ArraySeq|List)?[\[({{]{{1,3}}(?P<items>{_ITEMS})[\])}}]{{1,3}}"
    r"(?:,\s*(?:dtype|shape|device)=.*\))?\s*$"
)
_BARE = rf"^\s*(?P<items>{_DECIMAL}(?:\s*,\s*{_DECIMAL})+)\s*$"  # only with points, so that 1,5 stays a number
# Each with the number of its first index: Spark's own text, PySpark's, and pgvector's.
_SPARSE = {
    rf"^\s*\((?P<size>\d{{1,9}}),\s*\[(?P<indices>{_ITEMS})\],\s*\[(?P<values>{_ITEMS})\]\)\s*$": 0,
    rf"^\s*SparseVector\((?P<size>\d{{1,9}}),\s*\{{(?P<pairs>{_ITEMS})\}}\)\s*$": 0,
    rf"^\s*\{{(?P<pairs>{_ITEMS})\}}/(?P<size>\d{{1,9}})\s*$": 1,
}
_ANY_SPARSE = r"^\s*(?:\(\d+,\s*\[|SparseVector\(|\{[^{}]*\}/)"
_NOT_FINITE = ("nan", "inf", "-inf", "null", "none")


def text_width(text: str) -> int:
    """How many numbers text such as "[1.5, 2]" holds; 0 if it is no vector."""
    if "np." in text:
        text = re.sub(_SCALAR, r"\1", text)
    if re.match(_ANY_SPARSE, text):
        sizes = [found["size"] for pattern in _SPARSE if (found := re.match(pattern, text))]
        return int(sizes[0]) if sizes else 0
    found = re.match(_DENSE, text) or re.match(_BARE, text)
    items = re.split(" ?, ?| ", " ".join(found["items"].split())) if found else [""]
    if len(items) == 1 and text.lstrip().startswith("("):  # a negative number, as accounts write it
        return 0
    return len(items) if "." in numbers.marks(items[0]) or items[0].lower() in _NOT_FINITE else 0


def is_spark(kind: pa.DataType) -> bool:
    return bool(pa.types.is_struct(kind) and {field.name for field in kind} - {"type"} == set(SPARK_FIELDS))


def widths(array: pa.Array) -> pa.Array:
    """The length of each row's vector; null where there is none."""
    size, _, values = _parts(array)
    lengths = pc.list_value_length(values).cast(pa.int64())
    return lengths if size is None else pc.coalesce(size, lengths)


def to_vectors(array: pa.Array, width: int) -> NDArray[Any]:
    """One row a vector. One of another length becomes NaN."""
    size, indices, values = _parts(array)
    fits = pc.equal(pc.list_value_length(values), width).fill_null(False)
    if size is not None:
        fits = pc.and_(fits, size.is_null())
    if fits.false_count == 0:
        return numbers.to_numbers(values.flatten()).reshape(-1, width)
    dense = numbers.to_numbers(values.filter(fits).flatten())
    vectors = np.full((len(values), width), np.nan, dense.dtype)
    vectors[fits.to_numpy(zero_copy_only=False)] = dense.reshape(-1, width)
    if size is not None:
        sparse = pc.and_(pc.equal(size, width), pc.equal(indices.value_lengths(), values.value_lengths()))
        rows = np.flatnonzero(sparse.fill_null(False))
        _scatter(vectors, rows, indices.take(rows), values.take(rows))
    return vectors


def _scatter(vectors: NDArray[Any], rows: NDArray[np.intp], indices: pa.Array, values: pa.Array) -> None:
    owners, places = rows[indices.value_parent_indices().to_numpy()], numbers.to_numbers(indices.flatten())
    sound = (places >= 0) & (places < vectors.shape[1]) & (places == np.floor(places))
    vectors[rows] = 0
    vectors[owners[sound], places[sound].astype(np.intp)] = numbers.to_numbers(values.flatten())[sound]
    vectors[owners[~sound]] = np.nan


def _parts(array: pa.Array) -> tuple[Any, Any, pa.Array]:
    """The sparse rows' sizes and indices (None if no row is sparse), and every row's list of values."""
    array = numbers.plain(array)
    if is_spark(array.type):
        size, indices, values = (pc.struct_field(array, name) for name in SPARK_FIELDS)
        return size.cast(pa.int64()), _listed(indices), _listed(values)
    if not numbers.is_text(array.type):
        return None, None, _listed(array)
    if pc.any(pc.match_substring(array, "np.")).as_py():
        array = pc.replace_substring_regex(array, _SCALAR, r"\1")
    items = _group(array, _DENSE, "items")
    if items.null_count == array.null_count:
        return None, None, _split(items)
    items = pc.coalesce(items, _group(array, _BARE, "items"))
    size, indices, first = pa.nulls(len(array), pa.int64()), pa.nulls(len(array), array.type), np.zeros(len(array))
    for pattern, start in _SPARSE.items():
        digits = _group(array, pattern, "size")
        if "<pairs>" in pattern:
            pairs = _group(array, pattern, "pairs")
            places, found = (pc.replace_substring_regex(pairs, drop, "") for drop in (r":[^,]*", r"[^,:]*:"))
        else:
            places, found = _group(array, pattern, "indices"), _group(array, pattern, "values")
        size, indices = pc.coalesce(size, digits.cast(pa.int64())), pc.coalesce(indices, places)
        items = pc.if_else(digits.is_valid(), found, items)
        first[np.asarray(digits.is_valid())] = start
    lists = _split(indices.fill_null(""))
    places = numbers.to_numbers(lists.flatten()) - first[lists.value_parent_indices().to_numpy()]
    return size, type(lists).from_arrays(lists.offsets, pa.array(places)), _split(items)


def _listed(array: pa.Array) -> pa.Array:
    return array.cast(pa.list_(pa.float64())) if pa.types.is_null(array.type) else array


def _group(text: pa.Array, pattern: str, name: str) -> pa.Array:
    return pc.struct_field(pc.extract_regex(text, pattern), name)


def _split(items: pa.Array) -> pa.Array:
    items = pc.utf8_trim_whitespace(items)
    lists = pc.split_pattern_regex(items, _GAP)
    empty = pc.equal(items, "").fill_null(False)
    return pc.if_else(empty, pa.scalar([], lists.type), lists) if empty.true_count else lists
