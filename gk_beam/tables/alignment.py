"""Lines up the coordinates of a later table, such as another file or a reference set, with those of the first."""

from dataclasses import replace
from typing import Any

from gk_beam.errors import InputError
from gk_beam.sketches.column_names import format_names, has_names
from gk_beam.tables.selection import Binding, Selection
from gk_beam.tables.table import ColumnKind, TableSchema


def for_reference(selection: Selection, source: TableSchema) -> Selection:
    """Returns the selection for a reference set. That needs no preference, but one that it has is no coordinate."""
    return (
        selection
        if selection.prefer and has_names(source.names, [selection.prefer])
        else replace(selection, prefer=None)
    )


def line_up(selection: Selection, source: TableSchema, first: Binding[Any], is_reference: bool) -> Selection:
    """Returns the selection for a later file: the first file's coordinates by name, or else the file's own choice.

    A file chooses for itself if either has no names, or if it lacks the names but their order cannot matter, as for
    geometry. The first file of a reference set may also have another name for a single column.
    """
    first_kind = first.source.columns[first.coordinates[0]].kind
    if selection.geo or selection.columns or first.geo or first_kind is ColumnKind.GEOMETRY or not first.source.named:
        return selection
    present = source.names if source.named else ()
    if set(first.names) <= set(present) or has_names(present, first.names):  # the exact test is quicker for wide files
        if first_kind is ColumnKind.NUMBER and not first.source.default_columns:
            _refuse_later_vectors(selection, source, first.source)
        return replace(selection, columns=first.names)
    is_positional = not source.named and (
        is_reference or first.source.default_columns or source.names == [*first.names]
    )
    if first.crs or is_positional or (is_reference and len(first.names) == 1):
        return selection
    missing = min(name for name in first.names if not has_names(present, [name]))
    raise InputError(
        f"{source.name} has no column {missing!r}, which is a coordinate in {first.source.name}; "
        f"its columns are {format_names(source.names)}"
    )


def _refuse_later_vectors(selection: Selection, source: TableSchema, first: TableSchema) -> None:
    """Refuses a file with vectors that the first file's numbers would stand in for, as when those start out null."""
    for column in source.columns:
        if column.has_vectors and column.auto_select and column.name not in selection.other_columns:
            raise InputError(
                f"column {column.name!r} of {source.name} holds vectors, but {first.name} starts with none; "
                "leave out the rows that have none, or choose other --columns"
            )


def check_compatible(first: Binding[Any], other: Binding[Any]) -> None:
    """Raises InputError unless two files' points have one dimension and one coordinate system."""
    one, name = first.source.name, other.source.name
    if other.geo != first.geo:
        raise InputError(f"only one of {one} and {name} says that it is in degrees; give --geo or --columns")
    if other.dimension != first.dimension:
        raise InputError(f"{name} has points of dimension {other.dimension}, but {one} has dimension {first.dimension}")
    if not first.geo and first.crs and other.crs and not first.crs.same_as(other.crs):
        raise InputError(
            f"{name} has the crs {other.crs}, but {one} has another, {first.crs}; project them to one system"
        )
