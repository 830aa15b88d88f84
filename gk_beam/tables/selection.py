"""Which columns of a table are the coordinates, the weight, the key and the time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from gk_beam.errors import InputError
from gk_beam.tables import names
from gk_beam.tables.table import Kind, Schema
from gk_beam.tables.values.crs import Crs

_S = TypeVar("_S", bound=Schema)
_INDEX_NAMES = ("__index_level_", "Unnamed: ")


@dataclass(frozen=True)
class Selection:
    """The columns that the user asked for, by name."""

    columns: tuple[str, ...] | None = None
    geo: tuple[str, ...] | None = None
    weight: str | None = None
    key: str | None = None
    time: str | None = None
    time_format: str | None = None
    ids: tuple[str, ...] = ()
    degrees: bool = False  # whether the user said that the points are latitude and longitude, by name or not

    @classmethod
    def of(
        cls,
        columns: str | Iterable[str] | None = None,
        geo: bool | str | Iterable[str] | None = None,
        weight: str | None = None,
        key: str | None = None,
    ) -> "Selection":
        """The meaning of these four options, which is the same in every transform that has them.

        Args:
            columns: The coordinates, or one column of vectors or geometry.
            geo: True if the coordinates are latitude and longitude, in that order. Naming them here, or one column that
                holds both, is short for naming them in `columns` and giving True.
            weight: One column of weights.
            key: One column to group by.
        """
        for option, name in (("weight", weight), ("key", key)):
            if not isinstance(name, str | None):
                raise InputError(f"{option} must be the name of one column, not {name!r}")
        named = names.as_names(columns, "columns")
        if geo is None or isinstance(geo, int | np.bool_):
            return cls(None, named, weight, key, degrees=True) if geo else cls(named, None, weight, key)
        if isinstance(geo, str) and geo.casefold() in ("true", "false", "yes", "no", "0", "1", ""):
            raise InputError(f"geo must be True, False or the names of columns, not the text {geo!r}")
        pair = names.as_names(geo, "geo")
        return cls(named, pair, weight, key, degrees=bool(pair))

    def __post_init__(self) -> None:
        if self.columns and self.geo:
            raise InputError("give the coordinates as columns or as geo, not both")
        if self.geo and len(self.geo) > 2:
            raise InputError("geo takes latitude then longitude, or one column that holds both")

    @property
    def besides(self) -> list[str]:
        """The columns with a part to play other than being coordinates."""
        return [name for name in (self.weight, self.key, self.time, *self.ids) if name is not None]


@dataclass(frozen=True)
class Binding(Generic[_S]):
    """A selection as positions among one table's columns."""

    source: _S
    coordinates: tuple[int, ...]
    weight: int | None
    key: int | None
    time: int | None
    time_format: str | None
    ids: tuple[int, ...]
    geo: bool  # whether the coordinates are read as latitude and longitude

    @property
    def dimension(self) -> int:
        return 2 if self.geo else sum(self.source.columns[i].width for i in self.coordinates)

    @property
    def crs(self) -> Crs | None:
        return self.source.columns[self.coordinates[0]].crs

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.source.columns[i].name for i in self.coordinates)

    def kinds(self) -> dict[int, Kind]:
        kinds = {i: self.source.columns[i].kind for i in self.coordinates}
        is_pair = self.geo and len(self.coordinates) == 1
        kinds = {i: Kind.NUMBER if kind is Kind.OTHER and not is_pair else kind for i, kind in kinds.items()}
        if self.weight is not None:
            kinds[self.weight] = Kind.NUMBER
        return kinds | {i: Kind.OTHER for i in (self.key, self.time, *self.ids) if i is not None}


def bind(source: _S, selection: Selection) -> Binding[_S]:
    asked = selection.geo or selection.columns
    coordinates = _positions(source, asked) if asked else _default_columns(source, selection)
    if len(set(coordinates)) < len(coordinates):
        raise InputError(f"the coordinates name one column of {source.name} twice: {names.format_names(asked or ())}")
    if selection.geo:
        coordinates = _checked_degrees(source, coordinates)
    crs = source.columns[coordinates[0]].crs
    geo = bool(selection.geo) if asked else crs is not None and crs.in_degrees()
    weight, key, time = (
        None if name is None else _positions(source, [name])[0]
        for name in (selection.weight, selection.key, selection.time)
    )
    for column in (source.columns[i] for i in (*coordinates, weight) if i is not None):
        if column.problem:
            raise InputError(f"column {column.name!r} of {source.name} {column.problem}")
    if weight is not None and source.columns[weight].kind in (Kind.VECTOR, Kind.GEOMETRY):
        raise InputError(f"column {selection.weight!r} of {source.name} holds vectors, and --weight needs numbers")
    return Binding(
        source, coordinates, weight, key, time, selection.time_format, _positions(source, selection.ids), geo
    )


def _positions(source: Schema, wanted: Sequence[str]) -> tuple[int, ...]:
    return names.find_columns(wanted, source.names, source.name) if wanted else ()


def _checked_degrees(source: Schema, coordinates: tuple[int, ...]) -> tuple[int, ...]:
    first = source.columns[coordinates[0]]
    if len(coordinates) == 1 and first.path[-1:] == ("coordinates",):
        # GeoJSON has longitude first, so its list is read as the geometry that it is part of.
        holders = (first.path[:-1], ("geometry",))
        whole = [
            i for i, c in enumerate(source.columns) if c.kind is Kind.GEOMETRY and c.width > 1 and c.path in holders
        ]
        coordinates = (whole[0],) if whole else coordinates
    for column in (source.columns[i] for i in coordinates):
        where = f"column {column.name!r} of {source.name}"
        if column.crs is not None and not column.crs.in_degrees():
            raise InputError(f"{where} has the crs {column.crs}, which is not in degrees; leave out --geo")
        if len(coordinates) == 2 and column.width > 1:
            raise InputError(f"{where} holds whole points, so give it alone: --geo {column.name}")
        is_pair = column.kind is Kind.OTHER or column.width == 2 or (column.kind is Kind.GEOMETRY and column.width == 3)
        if len(coordinates) == 1 and not is_pair:
            count = f"{column.width} number{'s' * (column.width > 1)}"
            raise InputError(f"{where} holds {count} a row; give --geo LAT,LON, or one column of pairs or geometry")
    return coordinates


def _default_columns(source: Schema, selection: Selection) -> tuple[int, ...]:
    if source.default_columns:
        return source.default_columns
    taken = _positions(source, selection.besides)
    # pandas and R save their row index as a column without a real name.
    free = {
        i: column.kind
        for i, column in enumerate(source.columns)
        if column.unasked and i not in taken and column.name and not column.name.startswith(_INDEX_NAMES)
    }
    for wanted, what in ((Kind.VECTOR, "vectors"), (Kind.GEOMETRY, "geometry"), (Kind.NUMBER, None)):
        found = tuple(i for i, kind in free.items() if kind is wanted)
        if what and len(found) > 1:
            listed = names.format_names([source.columns[i].name for i in found])
            raise InputError(f"{source.name} has several columns of {what} ({listed}); choose one with --columns")
        if found:
            return found
    raise InputError(
        f"no usable row: {source.name} has no column of numbers to take for coordinates; "
        f"name them with --columns or --geo, from {names.format_names(source.names)}"
    )
