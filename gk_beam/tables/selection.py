"""Resolves which columns of a table are the coordinates, the weight, the key, the time, the ids and the preference."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from gk_beam.errors import InputError
from gk_beam.sketches.column_names import has_names
from gk_beam.sketches.degree_names import find_lat_lon
from gk_beam.tables import names
from gk_beam.tables.table import ColumnKind, TableSchema
from gk_beam.tables.text_models import Model, TextModel
from gk_beam.tables.values.crs import Crs

_S = TypeVar("_S", bound=TableSchema)
_INDEX_NAMES = ("__index_level_", "Unnamed: ")  # how pandas names a row index that had no name; R leaves it empty


@dataclass(frozen=True)
class Selection:
    """The columns that the user asked for, by name."""

    columns: tuple[str, ...] | None = None
    geo: tuple[str, ...] | None = None
    weight: str | None = None
    keys: tuple[str, ...] = ()
    time: str | None = None
    time_format: str | None = None
    ids: tuple[str, ...] = ()
    degrees: bool = False  # whether the user said that the points are latitude and longitude, by name or not
    prefer: str | None = None
    model: TextModel | None = None  # if there is one, the one name in `columns` is of texts to embed

    @classmethod
    def of(
        cls,
        columns: str | Iterable[str] | None = None,
        geo: bool | str | Iterable[str] | None = None,
        weight: str | None = None,
        key: str | Iterable[str] | None = None,
        text: str | None = None,
        model: Model | None = None,
    ) -> "Selection":
        """Returns the selection that these options mean, which is the same in every transform that has them.

        Args:
            columns: The coordinates, or one column of vectors or geometry.
            geo: True if the coordinates are latitude and longitude, in that order unless their names show the other.
                Or their names in that order, or the name of one column that holds both.
            weight: One column of weights.
            key: The column to group by, or several.
            text: One column of texts, in place of `columns`.
            model: What embeds those texts.
        """
        for option, name in (("weight", weight), ("text", text)):
            if not isinstance(name, str | None):
                raise InputError(f"{option} must be the name of one column, not {name!r}")
        named, keys = names.as_names(columns, "columns"), names.as_names(key, "key") or ()
        if text is not None:
            if named or geo:
                raise InputError("give text in place of columns or geo, not with them")
            return cls((text,), None, weight, keys, model=TextModel(model))
        if model is not None:
            raise InputError("model needs text, the column to embed")
        if geo is None or isinstance(geo, int | np.bool_):
            if not geo:
                return cls(named, None, weight, keys)
            if named and len(named) == 2 and find_lat_lon(named, xy=False) == (1, 0):
                named = named[::-1]
            return cls(None, _warn_if_swapped(named), weight, keys, degrees=True)
        if isinstance(geo, str) and geo.casefold() in ("true", "false", "yes", "no", "0", "1", ""):
            raise InputError(f"geo must be True, False or the names of columns, not the text {geo!r}")
        pair = names.as_names(geo, "geo")
        return cls(named, _warn_if_swapped(pair), weight, keys, degrees=bool(pair))

    def __post_init__(self) -> None:
        if self.columns and self.geo:
            raise InputError("give the coordinates as columns or as geo, not both")
        if self.geo and len(self.geo) > 2:
            raise InputError("geo takes latitude then longitude, or one column that holds both")
        if len(set(self.keys)) < len(self.keys):
            raise InputError(f"the key names one column twice: {names.format_names(self.keys)}")

    @property
    def other_columns(self) -> list[str]:
        """The names of the selected columns that are not coordinates."""
        return [name for name in (self.weight, *self.keys, self.time, *self.ids, self.prefer) if name is not None]


def _warn_if_swapped(pair: tuple[str, ...] | None) -> tuple[str, ...] | None:
    """Returns the names of the latitude and the longitude as they are, with a warning if they look swapped."""
    if pair and len(pair) == 2 and find_lat_lon(pair) == (1, 0):
        warnings.warn(f"{pair[0]!r} is read as the latitude; did you mean geo={pair[::-1]!r}?", stacklevel=4)
    return pair


@dataclass(frozen=True)
class Binding(Generic[_S]):
    """A selection resolved to column positions in one table's schema, which is `source`."""

    source: _S
    coordinates: tuple[int, ...]
    weight: int | None
    keys: tuple[int, ...]
    time: int | None
    time_format: str | None
    ids: tuple[int, ...]
    geo: bool  # whether the coordinates are read as latitude and longitude
    prefer: int | None = None
    model: TextModel | None = None  # if there is one, it embeds the one column in `coordinates`

    @property
    def dimension(self) -> int:
        """The number of coordinates in a point."""
        if self.model:
            return self.model.dimension
        return 2 if self.geo else sum(self.source.columns[i].width for i in self.coordinates)

    @property
    def crs(self) -> Crs | None:
        """The coordinate reference system that the table declares for the coordinates, if any."""
        return None if self.model else self.source.columns[self.coordinates[0]].crs

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coordinate columns."""
        return tuple(self.source.columns[i].name for i in self.coordinates)

    @property
    def key_names(self) -> tuple[str, ...]:
        """The names of the key's columns."""
        return tuple(self.source.columns[i].name for i in self.keys)

    def kinds(self) -> dict[int, ColumnKind]:
        """Returns the columns that a reader has to parse, by position, each with the kind to parse it as."""
        kinds = {i: self.source.columns[i].kind for i in self.coordinates}
        if not (self.geo and len(self.coordinates) == 1):  # a lone geo column of text holds pairs, not numbers
            kinds |= {i: ColumnKind.NUMBER for i, kind in kinds.items() if kind is ColumnKind.OTHER}
        if self.model:
            kinds = {self.coordinates[0]: ColumnKind.OTHER}
        if self.weight is not None:
            kinds[self.weight] = ColumnKind.NUMBER
        if self.prefer is not None:
            kinds.setdefault(self.prefer, ColumnKind.OTHER)
        return kinds | {i: ColumnKind.OTHER for i in (*self.keys, self.time, *self.ids) if i is not None}


def bind(source: _S, selection: Selection) -> Binding[_S]:
    """Resolves a selection against a schema, and raises InputError if the columns cannot serve.

    If no coordinates are named they are chosen here, and are read as degrees if the table says that they are.
    """
    if len(selection.keys) > 1 and has_names(source.names, [joined := ",".join(selection.keys)]):
        selection = replace(selection, keys=(joined,))  # `--key a,b` is first of all the column "a,b"
    requested = selection.geo or selection.columns
    found = find_degrees(source, selection) if selection.degrees and not requested else None
    coordinates = _find_coordinates(source, requested) if requested else found or _default_columns(source, selection)
    if len(set(coordinates)) < len(coordinates):
        listed = names.format_names(requested or ())
        raise InputError(f"the coordinates name one column of {source.name} twice: {listed}")
    if selection.geo or found:
        coordinates = _check_geo_columns(source, coordinates)
    crs = source.columns[coordinates[0]].crs
    geo = bool(selection.geo or found) if requested or found else crs is not None and crs.in_degrees()
    roles = (selection.weight, selection.time, selection.prefer)
    weight, time, prefer = (None if name is None else _find_positions(source, [name])[0] for name in roles)
    for column in (source.columns[i] for i in (*(() if selection.model else coordinates), weight) if i is not None):
        if column.problem:
            raise InputError(f"column {column.name!r} of {source.name} {column.problem}")
    if weight is not None and source.columns[weight].kind in (ColumnKind.VECTOR, ColumnKind.GEOMETRY):
        raise InputError(f"column {selection.weight!r} of {source.name} holds vectors, and --weight needs numbers")
    keys, ids = _find_positions(source, selection.keys), _find_positions(source, selection.ids)
    return Binding(source, coordinates, weight, keys, time, selection.time_format, ids, geo, prefer, selection.model)


def _find_positions(source: TableSchema, requested: Sequence[str]) -> tuple[int, ...]:
    return names.find_columns(requested, source.names, source.name) if requested else ()


def _find_coordinates(source: TableSchema, requested: Sequence[str]) -> tuple[int, ...]:
    """Finds the named coordinates. The name of a record that holds just one column of vectors stands for that."""
    inner: dict[str, list[int]] = {}
    for position, column in enumerate(source.columns):
        for depth in range(1, len(column.path)) if column.has_vectors and column.auto_select else ():
            inner.setdefault(".".join(column.path[:depth]), []).append(position)
    for column in source.columns:
        if column.kind is not ColumnKind.OTHER or column.problem:
            inner.pop(column.name, None)
    targets = {name: positions[0] for name, positions in inner.items() if len(positions) == 1}
    known = [*source.names, *sorted(targets.keys() - set(source.names))]
    return tuple(targets.get(known[i], i) for i in names.find_columns(requested, known, source.name))


def find_degrees(source: TableSchema, selection: Selection) -> tuple[int, ...] | None:
    """Returns the columns that are named like a latitude and a longitude, or else the one column of geometry.

    Coordinates that the table declares to be in degrees come before either. It returns None if there are none of these.
    """
    if source.default_columns and _may_be_degrees(source.columns[source.default_columns[0]].crs):
        return source.default_columns
    taken = _find_positions(source, selection.other_columns)
    free = {i: column for i, column in enumerate(source.columns) if i not in taken}
    shapes = tuple(i for i, column in free.items() if column.kind is ColumnKind.GEOMETRY)
    if len(shapes) == 1 and _may_be_degrees(free[shapes[0]].crs):
        return shapes
    if pair := find_lat_lon(tuple(column.name for column in free.values()), xy=not (shapes or source.default_columns)):
        return tuple([*free][i] for i in pair)
    return shapes if len(shapes) == 1 else None


def _check_geo_columns(source: TableSchema, coordinates: tuple[int, ...]) -> tuple[int, ...]:
    """Checks that the columns can hold latitude and longitude, and returns the positions to read them from.

    GeoJSON puts longitude first, so a "coordinates" list is replaced by the geometry that it is part of.
    """
    first = source.columns[coordinates[0]]
    if len(coordinates) == 1 and first.path[-1:] == ("coordinates",):
        parent_paths = (first.path[:-1], ("geometry",))
        for position, column in enumerate(source.columns):
            if column.kind is ColumnKind.GEOMETRY and column.width > 1 and column.path in parent_paths:
                coordinates = (position,)
                break
    for column in (source.columns[i] for i in coordinates):
        where = f"column {column.name!r} of {source.name}"
        if column.crs is not None and not _may_be_degrees(column.crs):
            raise InputError(f"{where} has the crs {column.crs}, which is not in degrees; leave out --geo")
        if len(coordinates) == 2 and column.width > 1:
            raise InputError(f"{where} holds whole points, so give it alone: --geo {column.name}")
        pair_widths = (2, 3) if column.kind is ColumnKind.GEOMETRY else (2,)  # a geometry's height is dropped
        if len(coordinates) == 1 and column.kind is not ColumnKind.OTHER and column.width not in pair_widths:
            count = f"{column.width} numbers" if column.width > 1 else f"{column.width} number"
            raise InputError(f"{where} holds {count} a row; give --geo LAT,LON, or one column of pairs or geometry")
    return coordinates


def _may_be_degrees(crs: Crs | None) -> bool:
    """Returns whether a declared system is in degrees, or is unknown to PROJ, so that the user is believed."""
    try:
        return crs is not None and crs.in_degrees()
    except InputError:
        return True


def _default_columns(source: TableSchema, selection: Selection) -> tuple[int, ...]:
    """Chooses coordinates where none are named: the format's own, or vectors, or geometry, or else all numbers."""
    if source.default_columns:
        return source.default_columns
    if {"sigma", "sketch"} <= set(source.names):
        raise InputError(f"{source.name} is a table of sketches, and not of points; `gk-beam merge` counts those")
    taken = _find_positions(source, selection.other_columns)
    unused = {i: column for i, column in enumerate(source.columns) if column.auto_select and i not in taken}
    candidates = [i for i, column in unused.items() if column.name and not column.name.startswith(_INDEX_NAMES)]
    kinds = {i: ColumnKind.VECTOR if unused[i].has_vectors else unused[i].kind for i in candidates}
    for kind in (ColumnKind.VECTOR, ColumnKind.GEOMETRY, ColumnKind.NUMBER):
        positions = tuple(i for i in candidates if kinds[i] is kind)
        if kind is not ColumnKind.NUMBER and len(positions) > 1:
            what = "vectors" if kind is ColumnKind.VECTOR else "geometry"
            listed = names.format_names([source.columns[i].name for i in positions])
            raise InputError(f"{source.name} has several columns of {what} ({listed}); choose one with --columns")
        if positions:
            return positions
    raise InputError(
        f"no usable row: {source.name} has no column of numbers to take for coordinates; "
        f"name them with --columns or --geo, or texts with --text, from {names.format_names(source.names)}"
    )
