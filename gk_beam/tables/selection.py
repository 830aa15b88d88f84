"""Which columns of a table are the coordinates, the weight, the key and the time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from gk_beam.errors import InputError
from gk_beam.tables import names
from gk_beam.tables.table import Kind, Schema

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

    def __post_init__(self) -> None:
        if self.columns and self.geo:
            raise InputError("give the coordinates as columns or as geo, not both")
        if self.geo and len(self.geo) != 2:
            raise InputError("geo takes two columns: latitude, then longitude")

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

    @property
    def dimension(self) -> int:
        return sum(self.source.columns[i].width for i in self.coordinates)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.source.columns[i].name for i in self.coordinates)

    def kinds(self) -> dict[int, Kind]:
        kinds = {
            i: Kind.VECTOR if self.source.columns[i].kind is Kind.VECTOR else Kind.NUMBER for i in self.coordinates
        }
        if self.weight is not None:
            kinds[self.weight] = Kind.NUMBER
        return kinds | {i: Kind.OTHER for i in (self.key, self.time, *self.ids) if i is not None}


def bind(source: _S, selection: Selection) -> Binding[_S]:
    asked = selection.geo or selection.columns
    coordinates = _positions(source, asked) if asked else _default_columns(source, selection)
    weight, key, time = (
        None if name is None else _positions(source, [name])[0]
        for name in (selection.weight, selection.key, selection.time)
    )
    if len(set(coordinates)) < len(coordinates):
        raise InputError(f"the coordinates name one column of {source.name} twice")
    for column in (source.columns[i] for i in (*coordinates, weight) if i is not None):
        if column.problem:
            raise InputError(f"column {column.name!r} of {source.name} {column.problem}")
    for column in (source.columns[i] for i in (weight, key, time) if i is not None):
        if column.kind is Kind.VECTOR:
            raise InputError(f"column {column.name!r} of {source.name} holds vectors, so it can only be --columns")
    return Binding(source, coordinates, weight, key, time, selection.time_format, _positions(source, selection.ids))


def _positions(source: Schema, wanted: Sequence[str]) -> tuple[int, ...]:
    return tuple(names.find(name, source.names, source.name) for name in wanted)


def _default_columns(source: Schema, selection: Selection) -> tuple[int, ...]:
    found = source.default_columns
    if found is None:
        taken = _positions(source, selection.besides)
        # pandas and R save their row index as a column without a real name.
        free = {
            i: column.kind
            for i, column in enumerate(source.columns)
            if column.unasked and i not in taken and column.name and not column.name.startswith(_INDEX_NAMES)
        }
        found = tuple(i for i, kind in free.items() if kind is Kind.VECTOR)
        if len(found) > 1:
            listed = names.listing([source.columns[i].name for i in found])
            raise InputError(f"{source.name} has several columns of vectors ({listed}); choose one with --columns")
        found = found or tuple(i for i, kind in free.items() if kind is Kind.NUMBER)
    if not found:
        raise InputError(
            f"no usable row: {source.name} has no column of numbers to take for coordinates; "
            f"name them with --columns or --geo, from {names.listing(source.names)}"
        )
    return found
