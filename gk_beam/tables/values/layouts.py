"""Takes rows from Arrow arrays of every layout, and converts them to plain ones.

Arrow's own kernels refuse views and run-end encoding at any depth, and most refuse extension types and dictionaries.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gk_beam.tables.values import extensions

Indices = NDArray[np.integer[Any]]

_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
_LIST_VIEWS = (pa.ListViewType, pa.LargeListViewType)
_ENCODED = (*_LIST_VIEWS, pa.RunEndEncodedType, pa.DictionaryType)


def take_chunked(column: pa.ChunkedArray, indices: Indices) -> pa.ChunkedArray:
    """Returns the values of a table's column at `indices`."""
    if not len(indices):
        return pa.chunked_array([take(chunk, indices) for chunk in column.chunks[:1]], column.type)
    if column.num_chunks > 1 and (indices[1:] < indices[:-1]).any():
        column = pa.chunked_array([pa.concat_arrays(column.chunks)])
    starts = np.cumsum([0, *map(len, column.chunks)])[:-1]
    parts = np.split(indices.astype(np.int64, copy=False), np.searchsorted(indices, starts[1:]))
    chunks = zip(column.chunks, parts, starts, strict=True)
    return pa.chunked_array([take(chunk, part - start) for chunk, part, start in chunks if len(part)], column.type)


def take(array: pa.Array, indices: Indices) -> pa.Array:
    """Returns the values at `indices`, in the array's own type. Only a dictionary is still shared with `array`."""
    arrow_type = array.type
    if has_take_kernel(arrow_type):
        return array.take(indices)
    if isinstance(array, pa.ExtensionArray):
        return pa.ExtensionArray.from_storage(arrow_type, take(array.storage, indices))
    if arrow_type in _VIEWS:
        return _cast_bytes(_cast_bytes(array, _VIEWS[arrow_type]).take(indices), arrow_type)
    if pa.types.is_run_end_encoded(arrow_type):
        runs = _find_runs(array)[indices]
        ends = np.flatnonzero(np.diff(runs, append=-1))
        children = [pa.array(ends + 1, arrow_type.run_end_type), take(array.values, runs[ends])]
        return pa.Array.from_buffers(arrow_type, len(indices), [None], children=children)
    if pa.types.is_union(arrow_type):
        return pa.concat_arrays([array[:0], *(array[i : i + 1] for i in indices)])  # too rare to need a fast way
    is_valid = array.is_valid().take(indices)
    buffers = [is_valid.buffers()[1] if array.null_count else None]
    if pa.types.is_struct(arrow_type):
        children = [take(array.field(i), indices) for i in range(arrow_type.num_fields)]
    else:
        offsets, items = _list_items(array, indices, is_valid.to_numpy(zero_copy_only=False))
        buffers += map(pa.py_buffer, offsets)
        children = [take(array.values, items)]
    for child in children:
        child.null_count  # noqa: B018 (Arrow aborts on a map whose keys' nulls it has not counted yet)
    return pa.Array.from_buffers(arrow_type, len(indices), buffers, children=children)


def is_plain(arrow_type: pa.DataType, field: pa.Field | None = None) -> bool:
    """Returns whether `to_plain` leaves a type as it is, as it does with any map or union."""
    if extensions.name_of(arrow_type, field) or arrow_type in _VIEWS or isinstance(arrow_type, _ENCODED):
        return False
    children = () if isinstance(arrow_type, pa.MapType | pa.UnionType) else _fields(arrow_type)
    return all(is_plain(child.type, child) for child in children)


def plain_type(arrow_type: pa.DataType, field: pa.Field | None = None) -> pa.DataType:
    """Returns the type that `to_plain` gives."""
    return arrow_type if is_plain(arrow_type, field) else to_plain(pa.nulls(0, arrow_type), field).type


def to_plain(array: pa.Array, field: pa.Field | None = None) -> pa.Array:
    """Returns the same values with no extension type, dictionary, run-end encoding or view, at any depth.

    `field` is the array's own, which names its extension type if no library has registered that.
    """
    arrow_type = array.type
    if is_plain(arrow_type, field):
        return array
    if pa.types.is_dictionary(arrow_type):
        return to_plain(array.dictionary, field).take(array.indices)
    if extensions.name_of(arrow_type, field):
        return to_plain(extensions.decode(array, field))
    if pa.types.is_run_end_encoded(arrow_type):
        return to_plain(take(array.values, _find_runs(array)))
    if arrow_type in _VIEWS:
        return _cast_bytes(array, pa.string() if pa.types.is_string_view(arrow_type) else pa.large_binary())
    mask = array.is_null() if array.null_count else None
    if pa.types.is_struct(arrow_type):
        children = list(map(to_plain, array.flatten(), arrow_type))
        return pa.StructArray.from_arrays(children, [child.name for child in arrow_type], mask=mask)
    buffers, items = _list_items(array, np.arange(len(array)), np.asarray(array.is_valid()))
    values = to_plain(take(array.values, items), arrow_type.value_field)
    if not buffers:
        return pa.FixedSizeListArray.from_arrays(values, arrow_type.list_size, mask=mask)
    offsets = np.append(buffers[0][: len(array)], len(values)).astype(buffers[0].dtype)
    return (pa.ListArray if offsets.itemsize == 4 else pa.LargeListArray).from_arrays(offsets, values, mask=mask)


def _cast_bytes(array: pa.Array, arrow_type: pa.DataType) -> pa.Array:
    """Casts text or bytes to or from a view layout."""
    try:
        return array.cast(arrow_type)
    except pa.ArrowNotImplementedError:  # pyarrow 16 has view types, but no casts for them
        return pa.array(array.to_pylist(), arrow_type)


def _find_runs(array: pa.RunEndEncodedArray) -> Indices:
    """Returns each row's index in the `values` of a run-end encoded array."""
    return np.asarray(array.run_ends.to_numpy().searchsorted(array.offset + np.arange(len(array)), side="right"))


def has_take_kernel(arrow_type: pa.DataType) -> bool:
    """Returns whether `Array.take` copies this type. It would share all the items of a list view."""
    if isinstance(arrow_type, pa.BaseExtensionType):
        return has_take_kernel(arrow_type.storage_type)
    if arrow_type in _VIEWS or isinstance(arrow_type, (*_LIST_VIEWS, pa.RunEndEncodedType)):
        return False
    return all(has_take_kernel(child.type) for child in _fields(arrow_type))


def _fields(arrow_type: pa.DataType) -> list[pa.Field]:
    return [arrow_type.field(i) for i in range(arrow_type.num_fields)]


def _list_items(array: pa.Array, indices: Indices, is_valid: NDArray[np.bool_]) -> tuple[list[Indices], Indices]:
    """Returns the offset buffers of the lists at `indices`, and the indices of their items in `array.values`."""
    if pa.types.is_fixed_size_list(array.type):
        size = array.type.list_size
        return [], ((array.offset + indices.astype(np.int64)[:, None]) * size + np.arange(size)).ravel()
    starts = array.offsets.to_numpy() if len(array) else np.zeros(1, np.int64)
    is_view = isinstance(array.type, _LIST_VIEWS)
    sizes = (array.sizes.to_numpy() if is_view else np.diff(starts))[indices] * is_valid
    offsets = np.concatenate([[0], np.cumsum(sizes)]).astype(starts.dtype)
    items = np.repeat(starts[indices] - offsets[:-1], sizes) + np.arange(offsets[-1])
    return [offsets[:-1], sizes] if is_view else [offsets], items
