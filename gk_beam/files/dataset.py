"""Deciding, before a pipeline starts, which columns of which files to read, and in what parts."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.formats import detect
from gk_beam.files.formats.source import FormatOptions, Kind, Source, Span
from gk_beam.files.formats.text import streams
from gk_beam.tables import names

SPLIT_BYTES = 256 << 20  # seconds of work, beside which merging one more sketch is cheap
_INSPECTORS = 8  # threads; looking at many remote files is mostly waiting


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

    @property
    def besides(self) -> list[str]:
        """The columns with a part to play other than being coordinates."""
        return [name for name in (self.weight, self.key, self.time, *self.ids) if name is not None]


@dataclass(frozen=True)
class Binding:
    """A selection as positions among one file's columns."""

    source: Source
    coordinates: tuple[int, ...]
    weight: int | None
    key: int | None
    time: int | None
    time_format: str | None
    ids: tuple[int, ...]

    @property
    def dimension(self) -> int:
        return sum(self.source.columns[i].width for i in self.coordinates)

    def kinds(self) -> dict[int, Kind]:
        kinds = {
            i: Kind.VECTOR if self.source.columns[i].kind is Kind.VECTOR else Kind.NUMBER for i in self.coordinates
        }
        if self.weight is not None:
            kinds[self.weight] = Kind.NUMBER
        return kinds | {i: Kind.OTHER for i in (self.key, self.time, *self.ids) if i is not None}


@dataclass(frozen=True)
class Split:
    """What one worker reads at a time. Splits are numbered in the order of the rows."""

    number: int
    binding: Binding
    span: Span


@dataclass(frozen=True)
class Plan:
    bindings: tuple[Binding, ...]
    coordinates: tuple[str, ...]
    geo: bool
    empty: tuple[str, ...]  # files with no rows

    @property
    def dimension(self) -> int:
        return self.bindings[0].dimension

    @property
    def size(self) -> int:
        return sum(binding.source.size for binding in self.bindings)

    def splits(self, target_bytes: int = SPLIT_BYTES) -> list[Split]:
        found: list[Split] = []
        for binding in self.bindings:
            with streams.naming(binding.source.name):
                for span in binding.source.spans(target_bytes):
                    found.append(Split(len(found), binding, span))
        return found


def make_plan(patterns: Iterable[str], selection: Selection, options: FormatOptions | None = None) -> Plan:
    if selection.columns and selection.geo:
        raise InputError("give the coordinates as columns or as geo, not both")
    if selection.geo and len(selection.geo) != 2:
        raise InputError("geo takes two columns: latitude, then longitude")
    asked = selection.geo or selection.columns
    hints = [*(asked or ()), *selection.besides]
    with ThreadPoolExecutor(_INSPECTORS) as pool:
        found = list(
            pool.map(lambda file: detect.inspect(file, options or FormatOptions(), hints), storage.match(patterns))
        )
    sources = [source for source in found if source.columns]
    if not found:
        raise InputError("no file was given")
    if not sources:
        raise InputError(f"no usable row: {found[0].name if len(found) == 1 else 'every file'} is empty")
    first = sources[0]
    chosen = _positions(first, asked) if asked else _default_columns(first, selection)
    coordinates = tuple(first.columns[i].name for i in chosen)
    bindings = [_bind(first, chosen, selection)]
    for source in sources[1:]:
        if asked or (first.named and first.default_columns is None):
            positions = _positions(source, asked or coordinates)
        else:
            positions = _default_columns(source, selection)
            if first.named and source.named:
                positions = _positions(source, coordinates)
        bindings.append(_bind(source, positions, selection))
        if bindings[-1].dimension != bindings[0].dimension:
            raise InputError(
                f"{source.name} has points of dimension {bindings[-1].dimension}, "
                f"but {first.name} has dimension {bindings[0].dimension}"
            )
        if not asked and source.default_geo != first.default_geo:
            raise InputError(f"only one of {first.name} and {source.name} is GeoJSON; read them apart, then merge")
    geo = bool(selection.geo) or (not asked and first.default_geo)
    return Plan(tuple(bindings), coordinates, geo, tuple(source.name for source in found if not source.columns))


def _positions(source: Source, wanted: Sequence[str]) -> tuple[int, ...]:
    known = [column.name for column in source.columns]
    return tuple(names.find(name, known, source.name) for name in wanted)


def _default_columns(source: Source, selection: Selection) -> tuple[int, ...]:
    if source.default_columns is not None:
        found = list(source.default_columns)
    else:
        taken = _positions(source, selection.besides)
        # pandas and R save their row index as a column without a real name.
        free = {
            i: column.kind
            for i, column in enumerate(source.columns)
            if i not in taken and column.name and not column.name.startswith(("__index_level_", "Unnamed: "))
        }
        found = [i for i, kind in free.items() if kind is Kind.VECTOR]
        if len(found) > 1:
            listed = names.listing([source.columns[i].name for i in found])
            raise InputError(f"{source.name} has several columns of vectors ({listed}); choose one with --columns")
        found = found or [i for i, kind in free.items() if kind is Kind.NUMBER]
    if not found:
        listed = names.listing([column.name for column in source.columns])
        raise InputError(f"no usable row: {source.name} has no column of numbers among {listed}")
    return tuple(found)


def _bind(source: Source, coordinates: tuple[int, ...], selection: Selection) -> Binding:
    weight, key, time = (
        None if name is None else _positions(source, [name])[0]
        for name in (selection.weight, selection.key, selection.time)
    )
    if len(set(coordinates)) < len(coordinates):
        raise InputError(f"the coordinates name one column of {source.name} twice")
    for position in (*coordinates, weight, key, time):
        if position is None:
            continue
        column = source.columns[position]
        if column.problem and (position == weight or position in coordinates):
            raise InputError(f"column {column.name!r} of {source.name} {column.problem}")
        if column.kind is Kind.VECTOR and ((position,) != coordinates or position in (weight, key, time)):
            raise InputError(
                f"column {column.name!r} of {source.name} holds vectors, so it can only be --columns, alone"
            )
    return Binding(source, coordinates, weight, key, time, selection.time_format, _positions(source, selection.ids))
