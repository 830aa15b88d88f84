"""Parses Arrow columns as vectors: lists, Spark's structs, and the text that NumPy, PostgreSQL and Spark write.

A vector may be wrapped in further axes of length one, or in records of one field, as warehouses export an array.
"""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gk_beam.tables.values import layouts, numbers

SPARK_FIELDS = ("size", "indices", "values")
WRAPPER_FIELDS = ("list", "element", "array", "item", "bag", "array_element", "values", "value", "v")
ELLIPSIS = "..."  # what NumPy and pandas print in place of the middle of a long array

_ITEMS = r"[^\[\](){}]*"
_GAP = r"\s*,\s*|\s+"
_SCALAR = r"np\.(?:float|u?int)\d+\(([^()]*)\)"  # NumPy 2 prints a list of its numbers so
_DECIMAL = r"[-+]?\d+\.\d+(?:[eE][-+]?\d+)?"
_DENSE = (
    rf"^\s*(?:array|tensor|DenseVector|WrappedArray|ArraySeq|List)?[\[({{]{{1,3}}(?P<items>{_ITEMS})[\])}}]{{1,3}}"
    r"(?:,\s*(?:dtype|shape|device)=.*\))?\s*$"
)
_UNWRAPPED = _DENSE.replace(_ITEMS, r"""[^\[\](){}"':=]*""")  # has no quoted items and no field names
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
# Substitutions that turn the text of a wrapped vector into that of a plain one, in order.
_UNWRAPPINGS = (
    (rf"""["']?\b(?:{"|".join(WRAPPER_FIELDS)})["']?\s*[:=]\s*""", ""),
    (f"\"({_NUMBER})\"|'({_NUMBER})'", r"\1\2"),
    (r"^\s*(?:tf\.Tensor|Array|c)\(", "("),
    (r",\s*(?:dtype|shape|device|grad_fn|requires_grad)=.{0,200}\)\s*$", ")"),
    (rf"[\[{{]\s*({_NUMBER})\s*[\]}}]", r"\1"),
    (r"([\[({])(?:\s*[\[({])+", r"\1"),
    (r"([\])}])(?:\s*[\])}])+", r"\1"),
)
_JOINED = "|".join(rf"^\s*{_NUMBER}(?:{gap}{_NUMBER}){{2,}}\s*$" for gap in (r"\s+", r",\s*", r";\s*", r"\|"))
_BARE = rf"^\s*(?P<items>{_DECIMAL}(?:\s*,\s*{_DECIMAL})+)\s*$"  # only with points, so that 1,5 stays a number
# Sparse vectors as Spark, PySpark and pgvector print them, each with the number that its indices start from.
_SPARSE = {
    rf"^\s*\((?P<size>\d{{1,9}}),\s*\[(?P<indices>{_ITEMS})\],\s*\[(?P<values>{_ITEMS})\]\)\s*$": 0,
    rf"^\s*SparseVector\((?P<size>\d{{1,9}}),\s*\{{(?P<pairs>{_ITEMS})\}}\)\s*$": 0,
    rf"^\s*\{{(?P<pairs>{_ITEMS})\}}/(?P<size>\d{{1,9}})\s*$": 1,
}
_ANY_SPARSE = r"^\s*(?:\(\d+,\s*\[|SparseVector\(|\{[^{}]*\}/)"
_ANGLE = r"\s*[-+]?\d+\s+\d+\s+[\d.]+\s*$"  # degrees, minutes and seconds with only spaces between them
_HALF_OPEN = r"\([^\[]*\]$|\[[^\]]*\)$"  # an interval, as pandas.cut gives
_NOT_FINITE = ("nan", "inf", "-inf", "null", "none")


def text_width(text: str) -> int:
    """Returns how many numbers text such as "[1.5, 2]" holds, or 0 if it is not a vector."""
    if "np." in text:
        text = re.sub(_SCALAR, r"\1", text)
    if re.match(_ANY_SPARSE, text):
        sizes = [match["size"] for pattern in _SPARSE if (match := re.match(pattern, text))]
        return int(sizes[0]) if sizes else 0
    match = re.match(_DENSE, text) or re.match(_BARE, text)
    items = re.split(" ?, ?| ", " ".join(match["items"].split())) if match else [""]
    if len(items) == 1 and text.lstrip().startswith("("):  # a negative number, as accountants write it
        return 0
    if len(items) == 2 and re.match(_HALF_OPEN, text):
        return 0
    return len(items) if "." in numbers.decimal_marks(items[0]) or items[0].lower() in _NOT_FINITE else 0


def is_joined(text: str) -> bool:
    """Returns whether text is three or more numbers with one kind of mark between them, and no brackets."""
    return bool(re.match(_JOINED, text)) and not (numbers.decimal_marks(text.strip()) or re.match(_ANGLE, text))


def wrapped_width(value: Any) -> int:
    """Returns the length of a vector in any wrapping that is read here, as text or as Python's values; or else 0."""
    if not isinstance(value, str):
        items = unnest(value) or []
        numeric = sum(type(item) in (int, float) or bool(numbers.decimal_marks(str(item))) for item in items)
        return len(items) if 2 * numeric > len(items) else 0
    if is_joined(value):
        return len(re.findall(_NUMBER, value))
    for pattern, replacement in _UNWRAPPINGS if value.endswith(("]", ")", "}")) else ():
        value = re.sub(pattern, replacement, value)
    return text_width(value)


def unnest(value: Any) -> list[Any] | None:
    """Returns the items of a vector that is made of Python's lists and dicts, or None if the value is no vector."""
    value = _unwrap_record(value)
    if not isinstance(value, list):
        return None
    if not {list, dict} & set(map(type, value)):
        return value
    parts = [unnest(item) if isinstance(item, list | dict) else [item] for item in map(_unwrap_record, value)]
    if len(parts) == 1:
        return parts[0]
    items = [part[0] for part in parts if part and len(part) == 1]
    return items if len(items) == len(parts) else None


def _unwrap_record(value: Any) -> Any:
    while isinstance(value, dict) and len(value) == 1 and next(iter(value)) in WRAPPER_FIELDS:
        (value,) = value.values()
    return value


def item_type(arrow_type: pa.DataType) -> pa.DataType:
    """Returns the type that lies inside any lists and wrapping records."""
    if numbers.is_list(arrow_type) or _is_wrapper(arrow_type):
        return item_type(arrow_type.field(0).type)
    return arrow_type


def _is_wrapper(arrow_type: pa.DataType) -> bool:
    return pa.types.is_struct(arrow_type) and arrow_type.num_fields == 1 and arrow_type[0].name in WRAPPER_FIELDS


def _unnest_array(array: pa.Array) -> pa.Array:
    """Does as `unnest` for a column. A matrix, which has two axes longer than one, becomes null."""
    if _is_wrapper(array.type):
        return _unnest_array(array.flatten()[0])
    if not (numbers.is_list(array.type) and pa.types.is_nested(array.type.value_type)):
        return array
    lengths = pc.list_value_length(array).fill_null(0).to_numpy()
    offsets, is_null = np.append(0, np.cumsum(lengths, dtype=np.int64)), np.asarray(array.is_null())
    items = _unnest_array(array.flatten())
    if numbers.is_list(items.type):
        inner = pc.list_value_length(items).fill_null(0).to_numpy()
        has_second_axis = np.diff(np.append(0, np.cumsum(inner != 1))[offsets]) > 0
        is_null = is_null | ((lengths > 1) & has_second_axis)
        offsets, items = np.append(0, np.cumsum(inner, dtype=np.int64))[offsets], items.flatten()
    return pa.LargeListArray.from_arrays(offsets, items, mask=pa.array(is_null))


def _unwrap_text(text: pa.Array) -> pa.Array:
    """Returns the items of wrapped or joined vectors, with commas or spaces between them."""
    joined = pc.replace_substring_regex(_extract(text, f"(?P<items>{_JOINED})", "items"), "[;|]", ",")
    text = pc.if_else(pc.match_substring_regex(text, r"[\])}]\s*$"), text, pa.scalar(None, text.type))
    for pattern, replacement in _UNWRAPPINGS:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return pc.coalesce(joined, _extract(text, _DENSE, "items"))


def is_spark(arrow_type: pa.DataType) -> bool:
    """Returns whether a type is the struct in which Spark ML stores dense and sparse vectors."""
    return bool(pa.types.is_struct(arrow_type) and {field.name for field in arrow_type} - {"type"} == set(SPARK_FIELDS))


def widths(array: pa.Array) -> pa.Array:
    """Returns the length of each row's vector, or null where there is none."""
    size, _, values = _split_sparse(array)
    lengths = pc.list_value_length(values).cast(pa.int64())
    return lengths if size is None else pc.coalesce(size, lengths)


def to_vectors(array: pa.Array, width: int) -> NDArray[Any]:
    """Returns a matrix with one vector a row. A vector whose length is not `width` becomes a row of NaN."""
    size, indices, values = _split_sparse(array)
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
    """Writes sparse vectors into `rows` of the matrix. One with an index out of range becomes NaN."""
    parent_rows, columns = rows[indices.value_parent_indices().to_numpy()], numbers.to_numbers(indices.flatten())
    valid = (columns >= 0) & (columns < vectors.shape[1]) & (columns == np.floor(columns))
    vectors[rows] = 0
    vectors[parent_rows[valid], columns[valid].astype(np.intp)] = numbers.to_numbers(values.flatten())[valid]
    vectors[parent_rows[~valid]] = np.nan


def _split_sparse(array: pa.Array) -> tuple[Any, Any, pa.Array]:
    """Returns the sparse rows' sizes and indices (None if no row is sparse), and every row's list of values."""
    array = layouts.to_plain(array)
    if is_spark(array.type):
        size, indices, values = (pc.struct_field(array, name) for name in SPARK_FIELDS)
        return size.cast(pa.int64()), _ensure_list_type(indices), _ensure_list_type(values)
    if not numbers.is_text(array.type):
        return None, None, _ensure_list_type(_unnest_array(array))
    if pc.any(pc.match_substring(array, "np.")).as_py():
        array = pc.replace_substring_regex(array, _SCALAR, r"\1")
    items = _extract(array, _UNWRAPPED, "items")
    if items.null_count == array.null_count:
        return None, None, _split_items(items)
    items = pc.coalesce(items, _extract(array, _BARE, "items"))
    items = pc.coalesce(items, _unwrap_text(pc.if_else(items.is_null(), array, pa.scalar(None, array.type))))
    size, indices = pa.nulls(len(array), pa.int64()), pa.nulls(len(array), array.type)
    index_base = np.zeros(len(array))
    for pattern, base in _SPARSE.items():
        digits = _extract(array, pattern, "size")
        if "<pairs>" in pattern:
            pairs = _extract(array, pattern, "pairs")
            indices_text = pc.replace_substring_regex(pairs, r":[^,]*", "")
            values_text = pc.replace_substring_regex(pairs, r"[^,:]*:", "")
        else:
            indices_text, values_text = _extract(array, pattern, "indices"), _extract(array, pattern, "values")
        size, indices = pc.coalesce(size, digits.cast(pa.int64())), pc.coalesce(indices, indices_text)
        items = pc.if_else(digits.is_valid(), values_text, items)
        index_base[np.asarray(digits.is_valid())] = base
    lists = _split_items(indices.fill_null(""))
    zero_based = numbers.to_numbers(lists.flatten()) - index_base[lists.value_parent_indices().to_numpy()]
    return size, type(lists).from_arrays(lists.offsets, pa.array(zero_based)), _split_items(items)


def _ensure_list_type(array: pa.Array) -> pa.Array:
    """Gives a column of nothing but nulls a list type."""
    return array.cast(pa.list_(pa.float64())) if pa.types.is_null(array.type) else array


def _extract(text: pa.Array, pattern: str, name: str) -> pa.Array:
    """Returns a named group of a regular expression for each value, or null where it does not match."""
    return pc.struct_field(pc.extract_regex(text, pattern), name)


def _split_items(items: pa.Array) -> pa.Array:
    """Splits each value at commas or spaces. Empty text gives an empty list."""
    items = pc.utf8_trim_whitespace(items)
    lists = pc.split_pattern_regex(items, _GAP)
    empty = pc.equal(items, "").fill_null(False)
    return pc.if_else(empty, pa.scalar([], lists.type), lists) if empty.true_count else lists
